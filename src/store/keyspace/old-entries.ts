import { mix } from '../../format/checksum.js'
import { Entry } from '../../format/entry.js'
import { PAST_ALL_BYTES } from '../../keys/sorted-map.js'
import type { Span } from '../../keys/span.js'

/** An entry that has died, and that the views from its own version up to `untilVersion` still see. */
export class OldEntry extends Entry {
  untilVersion = 0
  /** Its table's prefix, and its key. */
  name = ''
  // It is also a node of the tree. The two versions span all that is in its subtree.
  left: Tree = undefined
  right: Tree = undefined
  priority = 0
  leastVersion = 0
  mostUntilVersion = 0
}

type Tree = OldEntry | undefined

/**
 * Old entries by name and version, in a treap. Each subtree knows the versions at which any of it is seen, so a view
 * does not pay for what only other views need.
 */
export class OldEntries {
  private root: Tree
  private added = 0

  add(old: OldEntry): void {
    old.priority = mix(mix(++this.added, 1), 2) >> 2
    this.root = insert(this.root, old)
  }

  remove(old: OldEntry): void {
    this.root = remove(this.root!, old)
  }

  find(name: string, version: number): OldEntry | undefined {
    let found: Tree
    for (let node = this.root; node;) {
      const isAbove = node.name === name ? node.version > version : node.name > name
      if (!isAbove) found = node
      node = isAbove ? node.left : node.right
    }
    return found?.name === name && version < found.untilVersion ? found : undefined
  }

  /** Visits those that are seen at `version`, in the span's order, until `visit` returns false. */
  scan(prefix: string, span: Span, version: number, visit: (old: OldEntry) => boolean): void {
    const [start, end] = [prefix + span.start, prefix + (span.end ?? PAST_ALL_BYTES)]
    const walk = (node: Tree): boolean => {
      if (!node || version < node.leastVersion || version >= node.mostUntilVersion) return true
      if (node.name < start) return walk(node.right)
      if (node.name >= end) return walk(node.left)
      const isSeen = node.version <= version && version < node.untilVersion
      const [first, second] = span.reverse ? [node.right, node.left] : [node.left, node.right]
      return walk(first) && (!isSeen || visit(node)) && walk(second)
    }
    walk(this.root)
  }
}

const isBefore = (a: OldEntry, b: OldEntry): boolean => (a.name === b.name ? a.version < b.version : a.name < b.name)

function link(node: OldEntry, left: Tree, right: Tree): OldEntry {
  node.left = left
  node.right = right
  node.leastVersion = Math.min(node.version, left?.leastVersion ?? Infinity, right?.leastVersion ?? Infinity)
  node.mostUntilVersion = Math.max(node.untilVersion, left?.mostUntilVersion ?? 0, right?.mostUntilVersion ?? 0)
  return node
}

function insert(node: Tree, old: OldEntry): OldEntry {
  if (!node) return link(old, undefined, undefined)
  if (isBefore(old, node)) {
    const left = insert(node.left, old)
    if (left.priority <= node.priority) return link(node, left, node.right)
    return link(left, left.left, link(node, left.right, node.right))
  }
  const right = insert(node.right, old)
  if (right.priority <= node.priority) return link(node, node.left, right)
  return link(right, link(node, node.left, right.left), right.right)
}

function remove(node: OldEntry, old: OldEntry): Tree {
  if (node === old) return join(old.left, old.right)
  if (isBefore(old, node)) return link(node, remove(node.left!, old), node.right)
  return link(node, node.left, remove(node.right!, old))
}

function join(left: Tree, right: Tree): Tree {
  if (!left || !right) return left ?? right
  if (left.priority > right.priority) return link(left, left.left, join(left.right, right))
  return link(right, join(left, right.left), right.right)
}
