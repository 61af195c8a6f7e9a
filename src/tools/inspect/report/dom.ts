// The little of the DOM that the page's script uses. TypeScript's own `dom` library cannot be had for one file:
// it would change the globals of the whole program.

export interface PageEvent {
  key: string
  offsetX: number
  offsetY: number
  altKey: boolean
  ctrlKey: boolean
  metaKey: boolean
  preventDefault(): void
}

export interface Listenable {
  addEventListener(type: string, listener: (event: PageEvent) => void): void
}

export interface PageElement extends Listenable {
  textContent: string
  clientWidth: number
  dataset: Record<string, string>
  style: Record<string, string>
}

export interface Pen {
  fillStyle: string
  strokeStyle: string
  lineWidth: number
  font: string
  scale(x: number, y: number): void
  beginPath(): void
  roundRect(x: number, y: number, width: number, height: number, radius: number): void
  arc(x: number, y: number, radius: number, from: number, to: number): void
  fill(): void
  stroke(): void
  fillRect(x: number, y: number, width: number, height: number): void
  fillText(text: string, x: number, y: number): void
}

export interface Canvas extends PageElement {
  width: number
  height: number
  getContext(kind: '2d'): Pen
}

export interface PageWindow extends Listenable {
  devicePixelRatio: number
  document: {
    querySelector<Found = PageElement>(selector: string): Found
    querySelectorAll(selector: string): Iterable<PageElement>
  }
  getComputedStyle(element: PageElement): { getPropertyValue(name: string): string }
  matchMedia(query: string): Listenable
}
