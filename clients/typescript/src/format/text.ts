/** Names are counted and ordered by code point, which JavaScript's strings are not. */

const UNPRINTABLE = /(?! )[\p{C}\p{Z}]/gu;

export function codePoints(text: string): number {
  return Array.from(text).length;
}

function byCodePoint(first: string, second: string): number {
  let place = 0;
  while (place < first.length && first[place] === second[place]) place++;
  return (first.codePointAt(place) ?? -1) - (second.codePointAt(place) ?? -1);
}

/** The distinct names, in order. */
export function sortedSet(names: Iterable<string>): string[] {
  return [...new Set(names)].sort(byCodePoint);
}

export function sameList(first: readonly string[], second: readonly string[]): boolean {
  return first.length === second.length && first.every((name, place) => name === second[place]);
}

/** Put a space for each character that could move a cursor or hide text. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, " ");
}

/** Write 1234567 as "1,234,567". */
export function grouped(number: number | bigint): string {
  return String(number).replace(/\B(?=(\d{3})+$)/g, ",");
}
