import { escapeControls } from '../../../terminal/escape.js'

/** Markup that may go into a page as it is. */
export class Markup {
  constructor(readonly text: string) {}
}

type Part = string | number | Markup | readonly Part[]

function render(part: Part): string {
  if (part instanceof Markup) return part.text
  if (typeof part === 'number') return String(Math.round(part * 100) / 100)
  if (typeof part === 'string') return escapeControls(part).replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`)
  return part.map(render).join('')
}

/** A template in which every string stays text, between tags and in quoted attributes. */
export function markup(literals: TemplateStringsArray, ...parts: Part[]): Markup {
  return new Markup(literals.reduce((text, literal, at) => text + render(parts[at - 1]) + literal))
}
