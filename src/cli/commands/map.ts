import { screenSize, wrapItems } from '../../terminal/table.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { drawMap, fitMap, SHADING_OPTION, spaceItems } from '../draw-map.js'
import { look, SCAN_FLAG } from '../looking.js'
import { printResult } from '../output.js'
import { shardTable } from '../shard-table.js'

/** A blank line under the figures, and the prompt that follows the map. */
const MARGIN_ROWS = 2

export default defineCommand({
  command: 'map <dir>',
  describe: 'Draw the segments, shaded by live share, age or stream',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({ by: SHADING_OPTION, scan: SCAN_FLAG, json: JSON_FLAG })
      .example('$0 map data', 'See where the garbage is')
      .example('$0 map data --by age', 'See which segments have lasted'),
  handler: (args) =>
    look(args, ({ segments, segmentSize, space, layout, history, problems }) => {
      const { columns, rows } = screenSize()
      const shards = shardTable(layout)
      const fits = shards.length > 0 && shards.length < rows / 3
      const figures = [...wrapItems(spaceItems(space), columns, '   '), ...(fits ? ['', ...shards] : [])]
      const map = fitMap(segments, segmentSize, { columns, rows: rows - figures.length - MARGIN_ROWS })
      const draw = (): string[] => [...figures, '', ...drawMap(map, segmentSize, args.by, columns)]
      return printResult(args.json, { segmentSize, ...map, layout, history, problems }, draw)
    }),
})
