const shades = (name: string, colours: string): string =>
  colours
    .split(' ')
    .map((colour, level) => `--${name}-${level}: #${colour};`)
    .join(' ')

// Live share runs from orange to blue, which the common kinds of colour blindness keep apart.
const LIGHT = `
  --page: #f5f4f0; --card: #fff; --ink: #1b2330; --muted: #636c7a; --rule: #e6e4de;
  --live: #2a6f97; --dead: #ec8f4c; --pinned: #8f6bc2; --free: #d9dbde; --index: #4f9d7a; --other: #8b939f;
  --clean: #ecedef; --retired: #8b939f; --damaged: #d3123c; --victim: #1b2330;
  ${shades('live', 'dd6b2f ec8f4c f4b174 f3d0a0 d3dcc6 a5cfcb 72b4c2 4692b2 2a6f97 1d4f78')}
  ${shades('age', 'fbe3a6 f9c98a f5ab7b ec8c78 db6f7d c15886 9f488b 7a3d88 553379 33285e')}
  ${shades('stream', 'e2703a f0b849 b877b4 5fb08a 58a7d1 28578a a3b545 e0709a 3fb0a8 a9805a 9a8ff0 8b939f')}`

const DARK = `
  --page: #10141a; --card: #191f28; --ink: #e9edf2; --muted: #97a2b1; --rule: #2a323e;
  --live: #55aed6; --dead: #ec8f4c; --pinned: #ab8be0; --free: #3a4452; --index: #5fb891; --other: #7b8696;
  --clean: #252d39; --retired: #7b8696; --damaged: #ff4d6d; --victim: #fff;
  ${shades('live', 'ff9248 e5823f bf7442 936a4d 62686a 446f84 3a81a3 4198c1 55aed6 7ccaea')}
  ${shades('age', 'fde7ae f9c98a f5ab7b ec8c78 db6f7d c55c8a a9519a 8a4ba3 6c48a3 51459a')}
  ${shades('stream', 'ee8350 f0c15f c88bc4 68bf97 6bb8e0 4a76c0 a3b545 e0709a 3fb0a8 a9805a 9a8ff0 8b939f')}`

export const STYLE = `
:root { color-scheme: light dark; --active: linear-gradient(var(--clean) 55%, var(--live-9) 0); ${LIGHT} }
@media (prefers-color-scheme: dark) { :root { ${DARK} } }
* { box-sizing: border-box; margin: 0; }
body { max-width: 1200px; margin: auto; padding: 36px 28px; background: var(--page); color: var(--ink);
  font: 14px/1.5 Inter, system-ui, sans-serif; font-variant-numeric: tabular-nums; }
h1 { font-size: 28px; line-height: 1.25; letter-spacing: -0.02em; font-weight: 650; overflow-wrap: anywhere; }
h1 span { margin-left: 6px; color: var(--muted); font-weight: 400; }
h2, h3 { font-size: 15px; font-weight: 600; }
.note, dt, thead th, footer { color: var(--muted); font-size: 13px; font-weight: 400; }
header { margin-bottom: 22px; overflow-wrap: anywhere; }
footer { margin-top: 18px; }
main { display: grid; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: 16px; }
section { padding: 20px 24px; background: var(--card); border: 1px solid var(--rule); border-radius: 12px; }
.wide { grid-column: 1 / -1; }
.problems { border-color: var(--damaged); overflow-wrap: anywhere; }
.problems h2 { color: var(--damaged); }
.why { max-width: 46em; font-size: 17px; margin-bottom: 16px; overflow-wrap: anywhere; }
code { padding: 1px 6px; border-radius: 5px; background: var(--clean); font: 0.86em ui-monospace, monospace; white-space: nowrap; }
.bar { display: flex; gap: 2px; height: 10px; }
.bar i { min-width: 2px; border-radius: 3px; }
#space .bar { height: 22px; }
.figures { display: flex; flex-wrap: wrap; gap: 12px 44px; margin-top: 16px; }
.figures dd { font-size: 21px; font-weight: 600; letter-spacing: -0.01em; }
.figures small { font-size: 13px; font-weight: 400; color: var(--muted); }
.figures .apart { margin-left: auto; text-align: right; }
.swatch { display: inline-block; width: 10px; height: 10px; margin-right: 6px; border-radius: 3px; }
.swatch.round { border-radius: 50%; }

.heading { display: flex; flex-wrap: wrap; gap: 8px; justify-content: space-between; align-items: start; }
fieldset { display: flex; padding: 3px; border: 0; border-radius: 9px; background: var(--clean); }
fieldset input { position: absolute; opacity: 0; }
fieldset span { display: block; padding: 3px 12px; border-radius: 7px; font-size: 13px; cursor: pointer; }
input:checked + span { background: var(--card); font-weight: 600; box-shadow: 0 1px 2px #0003; }
input:focus-visible + span, canvas:focus-visible { outline: 2px solid var(--live); outline-offset: 3px; }
.map { display: grid; grid-template-columns: minmax(0, 1fr) 224px; gap: 24px; margin: 8px 0 14px; align-items: start; }
.plot { position: relative; }
canvas { display: block; width: 100%; cursor: crosshair; }
#cursor { position: absolute; border-radius: 17%; pointer-events: none; }
#cursor[style] { box-shadow: 0 0 0 1.5px var(--card), 0 0 0 3.5px var(--ink); }
#details { margin-top: 30px; padding: 14px 16px; border-radius: 10px; background: var(--page); }
#details dl { display: grid; grid-template-columns: auto 1fr; gap: 4px 8px; margin-top: 10px; font-size: 13px; }
#details dd { text-align: right; }
.legend { display: flex; flex-wrap: wrap; gap: 4px 20px; }
.ramp { display: inline-flex; margin: 0 6px; }
.ramp .swatch { width: 14px; margin: 0 1px 0 0; border-radius: 2px; }
.legend [data-for] { display: none; }
[data-by='live'] [data-for='live'], [data-by='age'] [data-for='age'], [data-by='stream'] [data-for='stream'] { display: inline; }
[data-for='stream'] .swatch:not(:first-child) { margin-left: 12px; }

svg { display: block; width: 100%; margin-top: 12px; overflow: visible; }
svg text { fill: var(--muted); font-size: 11.5px; }
svg line { stroke: var(--rule); }
svg path { fill: none; stroke-linecap: round; }
svg .victim { fill: var(--victim); stroke: var(--card); stroke-width: 1.5; }
table { width: 100%; margin-top: 10px; border-collapse: collapse; }
th, td { padding: 6px 0 6px 16px; text-align: right; white-space: nowrap; font-weight: 400; }
tbody tr { border-top: 1px solid var(--rule); }
th:first-child { padding-left: 0; text-align: left; }
#tables tbody th { white-space: normal; overflow-wrap: anywhere; }
td:last-child { width: 36%; }
@media (max-width: 800px) {
  body { padding: 20px 12px; }
  section { padding: 16px; }
  main, .map { grid-template-columns: minmax(0, 1fr); }
  .figures .apart { margin-left: 0; text-align: left; }
  #details { margin-top: 0; }
  td:last-child { width: 18%; }
  th, td { padding-left: 10px; }
}
@media (max-width: 480px) {
  .figures { display: grid; grid-template-columns: 1fr 1fr; gap: 12px; }
  svg text { font-size: 16px; }
}
`
