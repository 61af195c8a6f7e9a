// `make surface` runs this after a deliberate change to what is public.
import { writeFileSync } from 'node:fs'
import { describeSurface, SURFACE_FILE } from './describe.js'

writeFileSync(SURFACE_FILE, await describeSurface())
