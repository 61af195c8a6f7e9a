import type { StoreStats } from '../src/store/engine.js'
import { counted, formatShare, formatSize } from '../src/terminal/units.js'

export interface Report {
  passes: number
  /** With those found empty. */
  segmentsCleaned: number
  segmentsEmpty: number
  segmentsInError: number
  movedBytes: number
  /** The victims' slots, less what was moved out of them. */
  freedBytes: number
  liveShareMean: number
  liveShareDeviation: number
  /** Bytes written to disk for each byte written by users; null while they have written none. */
  writeAmplification: number | null
}

type Written = Pick<StoreStats, 'userBytesWritten' | 'diskBytesWritten'>

/** Counts what the daemon has done to one store, in constant space. */
export class Tally {
  private readonly counts = {
    passes: 0,
    segmentsCleaned: 0,
    segmentsEmpty: 0,
    segmentsInError: 0,
    movedBytes: 0,
    freedBytes: 0,
  }
  private liveShareSum = 0
  private liveShareSquares = 0
  private first: Written | undefined
  private last: Written | undefined

  countPass(): void {
    this.counts.passes++
  }

  countError(): void {
    this.counts.segmentsInError++
  }

  countMove(bytes: number): void {
    this.counts.movedBytes += bytes
  }

  countVictim(liveBytes: number, segmentSize: number): void {
    const liveShare = liveBytes / segmentSize
    this.counts.segmentsCleaned++
    if (liveBytes === 0) this.counts.segmentsEmpty++
    this.counts.freedBytes += segmentSize - liveBytes
    this.liveShareSum += liveShare
    this.liveShareSquares += liveShare ** 2
  }

  /** Takes a reading of the store's own counters. They step back if it was replaced, or lost its last writes. */
  observe(written: Written): void {
    if (!this.first || written.userBytesWritten < this.first.userBytesWritten) this.first = written
    this.last = written
  }

  report(): Report {
    const victims = this.counts.segmentsCleaned || 1
    const mean = this.liveShareSum / victims
    const since = (counter: keyof Written): number => (this.last?.[counter] ?? 0) - (this.first?.[counter] ?? 0)
    return {
      ...this.counts,
      liveShareMean: mean,
      liveShareDeviation: Math.sqrt(Math.max(0, this.liveShareSquares / victims - mean ** 2)),
      writeAmplification: since('userBytesWritten') > 0 ? since('diskBytesWritten') / since('userBytesWritten') : null,
    }
  }
}

export function describeReport(report: Report): string {
  return [
    `Report: ${counted(report.passes, 'pass', 'passes')}`,
    `${counted(report.segmentsCleaned, 'segment')} cleaned, ${report.segmentsEmpty} of them found empty`,
    `${report.segmentsInError} in error`,
    `${formatSize(report.movedBytes)} moved, ${formatSize(report.freedBytes)} freed`,
    `victims' live share: mean ${formatShare(report.liveShareMean)}, deviation ${formatShare(report.liveShareDeviation)}`,
    `write amplification ${report.writeAmplification?.toFixed(2) ?? 'unknown, with no user writes'}.`,
  ].join('; ')
}
