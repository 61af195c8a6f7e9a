import ts from 'typescript'

const printer = ts.createPrinter({ removeComments: true })
const byName = (a, b) => (a.name < b.name ? -1 : Number(a.name > b.name))

/** What each entry point exports; then the declarations of those, and of all under `ownDirectory` that they mention. */
export function describeDeclarations(program, entries, ownDirectory) {
  const checker = program.getTypeChecker()
  const resolve = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol)
  const reached = new Map()

  function reach(symbol) {
    if (reached.has(symbol)) return
    const statements = (symbol.declarations ?? [])
      .map((node) => (ts.isVariableDeclaration(node) ? node.parent.parent : node))
      .filter((node) => node.parent && ts.isSourceFile(node.parent) && node.parent.fileName.startsWith(ownDirectory))
    if (statements.length === 0) return
    reached.set(symbol, statements)
    statements.forEach(reachMentioned)
  }

  function reachMentioned(node) {
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node)
    if (symbol) reach(resolve(symbol))
    ts.forEachChild(node, reachMentioned)
  }

  const exported = entries.map(({ name, path }) => {
    const symbols = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(path)))
    symbols.map(resolve).forEach(reach)
    const isValue = (symbol) =>
      resolve(symbol).flags & ts.SymbolFlags.Value && !symbol.declarations.some(ts.isTypeOnlyImportOrExportDeclaration)
    return [`exports of ${name}`, symbols.sort(byName).map((one) => (isValue(one) ? one.name : `type ${one.name}`))]
  })
  const declarations = [...reached.keys()].sort(byName).flatMap((symbol) => reached.get(symbol).flatMap(linesOf))
  return [...exported, ['declarations', declarations]]
}

function linesOf(statement) {
  return printer
    .printNode(ts.EmitHint.Unspecified, statement, statement.getSourceFile())
    .replace(/^(export )?(declare )?/, '')
    .split('\n')
    .filter((line) => !/^\s*(private |#private)/.test(line))
}
