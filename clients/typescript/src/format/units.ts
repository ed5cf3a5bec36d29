/** Text forms of amounts (integer millionths), windows and times (integer milliseconds). */

export const MILLION = 1_000_000;
export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const UNITS = { d: DAY, h: HOUR, m: MINUTE, s: SECOND };

/** Write an amount exactly: 500000 is "0.5", and no amount is "unbounded". */
export function formatAmount(millionths: number | bigint | null | undefined): string {
  if (millionths === null || millionths === undefined) return "unbounded";
  const digits = String(millionths).padStart(7, "0");
  return `${digits.slice(0, -6)}.${digits.slice(-6)}`.replace(/\.?0*$/, "");
}

/** Write a window in the largest unit that divides it, except that one day is "24h". */
export function formatWindow(window: number | null): string {
  if (window === null) return "lifetime";
  if (window === DAY) return "24h";
  for (const [suffix, unit] of Object.entries(UNITS)) {
    if (window % unit === 0) return `${window / unit}${suffix}`;
  }
  return `${window}ms`;
}

/** Write a Unix time as ISO 8601 in UTC, to the second. */
export function formatTime(milliseconds: number): string {
  const date = new Date(milliseconds);
  const isWritable = date.getUTCFullYear() <= 9999;
  return isWritable ? `${date.toISOString().slice(0, 19)}Z` : `${milliseconds} ms after 1970`;
}
