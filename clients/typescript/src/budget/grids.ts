/**
 * Which values a metric tells apart.
 *
 * A device rounds a number to the nearest step, half to even, and clips it to the range. So a grid
 * is a row of boundaries, each halfway between two steps and itself belonging to the even one.
 */

import type { Metric } from "../format/policy.js";
import { clip, Ratio } from "../format/ratio.js";

const PLAIN_NUMBER = /^-?[0-9]+(\.[0-9]+)?$/;
const HALF = new Ratio(1n, 2n);

/** The points `low + n * resolution` for n from 0 to `steps`. Boundary n follows point n. */
export interface Grid {
  low: Ratio;
  resolution: Ratio;
  steps: bigint;
}

/** Return a metric's grid, or null if its range holds no step. */
export function gridOf({ min, max, resolution: step = "1" }: Metric): Grid | null {
  if (min === undefined || max === undefined) return null;
  const [low, resolution] = [Ratio.parse(min), Ratio.parse(step)];
  if (resolution.numerator <= 0n) return null;
  const steps = Ratio.parse(max).minus(low).over(resolution).floor();
  return steps < 1n ? null : { low, resolution, steps };
}

/** Return the number that stands in for a missing one, or null if no policy file could give it. */
export function standInOf({ missing, min = "" }: Metric): Ratio | null {
  return PLAIN_NUMBER.test(missing ?? min) ? Ratio.parse(missing ?? min) : null;
}

/** The number that a point stands for. */
export function numberAt(grid: Grid, point: bigint): Ratio {
  return grid.low.plus(new Ratio(point).times(grid.resolution));
}

export function nearestPoint(grid: Grid, number: Ratio): bigint {
  return clip(number.minus(grid.low).over(grid.resolution).round(), 0n, grid.steps);
}

/** Where one of a grid's boundaries lies, counted in the old grid's. */
function among(grid: Grid, old: Grid, boundary: bigint): Ratio {
  const number = numberAt(grid, boundary).plus(HALF.times(grid.resolution));
  return number.minus(old.low).over(old.resolution).minus(HALF);
}

/**
 * Say whether each boundary would be one of `old`'s, were the old range endless. A number that is
 * exactly on it must fall to the same side, so an even one must meet an even one.
 */
export function linesUp(grid: Grid, old: Grid): boolean {
  // The boundaries are evenly spaced, so the first two speak for all.
  const boundaries = grid.steps > 1n ? [0n, 1n] : [0n];
  return boundaries.every(
    (each) => among(grid, old, each).minus(new Ratio(each)).times(HALF).isWhole,
  );
}

/** Say whether any two numbers that look alike on `old` look alike on this grid. */
export function coarsens(grid: Grid, old: Grid): boolean {
  const [first, last] = [among(grid, old, 0n), among(grid, old, grid.steps - 1n)];
  return linesUp(grid, old) && first.floor() >= 0n && last.floor() < old.steps;
}
