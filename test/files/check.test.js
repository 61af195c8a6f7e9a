import t from 'tap'
import * as layout from '#src/files/layout.js'
import { noise, openFiles } from '../support/files.js'

const { blockKey, BLOCKS, encodeEntry, INODES, nameKey, NAMES, numberKey, ORPHANS, ROOT, STATE } = layout

const DAMAGES = [
  [/Orphan blocks: 1 of content 99/, (writer) => writer.put(BLOCKS, blockKey(99, 0), 'x')],
  [/Orphan blocks: 1 past the end/, (writer, { file }) => writer.put(BLOCKS, blockKey(file.ino, 1), noise(1, 4096))],
  [/"file" in inode \d+ is a dangling name/, (writer, { file }) => writer.delete(INODES, numberKey(file.ino))],
  [/Inode \d+ has no name/, (writer, { dir }) => writer.delete(NAMES, nameKey(dir.ino, 'file'))],
  [/is a second name/, (writer, { file }) => writer.put(NAMES, nameKey(ROOT, 'twin'), encodeEntry(file))],
  [/is not a valid name/, (writer, { file }) => writer.put(NAMES, nameKey(ROOT, '../x'), encodeEntry(file))],
  [/is in no directory/, (writer, { dir }) => writer.delete(INODES, numberKey(dir.ino))],
  [/has a name, yet is to be freed/, (writer, { file }) => writer.put(ORPHANS, numberKey(file.ino), '')],
  [/would be given out again/, (writer) => writer.put(STATE, layout.LAST_NUMBER, numberKey(2))],
  [/cannot be read/, (writer, { file }) => writer.put(INODES, numberKey(file.ino), 'nonsense')],
  [
    /lies inside itself/,
    (writer, { dir }) => {
      writer.delete(NAMES, nameKey(ROOT, 'dir'))
      writer.put(NAMES, nameKey(dir.ino, 'dir'), encodeEntry(dir))
    },
  ],
]

for (const [problem, damage] of DAMAGES) {
  t.test(`check finds: ${problem.source}`, async (t) => {
    const { fs, engine, problems } = await openFiles(t, { segmentSize: 64 * 1024 })
    await fs.mkdir('/dir')
    await fs.writeFile('/dir/file', noise(1, 5000))
    t.same(problems(), [])
    const inodes = { dir: await fs.stat('/dir'), file: await fs.stat('/dir/file') }
    await engine.write((writer) => damage(writer, inodes))
    t.match(problems().join('\n'), problem)
  })
}
