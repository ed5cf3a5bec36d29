/** Exact fractions, for grids whose ends and steps are decimal numbers. */

const DECIMAL = /^([-+]?)([0-9]*)\.?([0-9]*)(?:e([-+]?[0-9]+))?$/i;
// Further from 1 than this, a number is beyond every range or within every step, so is cut short.
const LARGEST_EXPONENT = 2000;

export class Ratio {
  /** The denominator is positive. The fraction is not reduced. */
  constructor(
    readonly numerator: bigint,
    readonly denominator = 1n,
  ) {}

  /** Read a number such as "-12.5" or "1e-7". */
  static parse(text: string): Ratio {
    const parts = DECIMAL.exec(text);
    if (!parts) throw new SyntaxError("not a decimal number");
    const [, sign, whole = "", fraction = "", exponent = "0"] = parts;
    const digits = BigInt(whole + fraction);
    const power = Math.min(Math.max(Number(exponent), -LARGEST_EXPONENT), LARGEST_EXPONENT);
    return new Ratio(sign === "-" ? -digits : digits).shifted(power - fraction.length);
  }

  plus(other: Ratio): Ratio {
    return new Ratio(
      this.numerator * other.denominator + other.numerator * this.denominator,
      this.denominator * other.denominator,
    );
  }

  minus(other: Ratio): Ratio {
    return this.plus(new Ratio(-other.numerator, other.denominator));
  }

  times(other: Ratio): Ratio {
    return new Ratio(this.numerator * other.numerator, this.denominator * other.denominator);
  }

  /** Divide by a positive number. */
  over(other: Ratio): Ratio {
    return new Ratio(this.numerator * other.denominator, this.denominator * other.numerator);
  }

  /** -1, 0 or 1, as this is below, at or above the other. */
  compare(other: Ratio): number {
    return Math.sign(Number(this.minus(other).numerator));
  }

  get isWhole(): boolean {
    return this.numerator % this.denominator === 0n;
  }

  floor(): bigint {
    const quotient = this.numerator / this.denominator;
    return this.numerator < 0n && !this.isWhole ? quotient - 1n : quotient;
  }

  /** The nearest whole number, and of two the even one. */
  round(): bigint {
    const below = this.floor();
    const twiceTheRest = 2n * (this.numerator - below * this.denominator);
    if (twiceTheRest === this.denominator) return below + (below & 1n);
    return twiceTheRest > this.denominator ? below + 1n : below;
  }

  /** Multiply by a power of ten. */
  shifted(power: number): Ratio {
    const scale = new Ratio(10n ** BigInt(Math.abs(power)));
    return power < 0 ? this.over(scale) : this.times(scale);
  }

  /** The power of ten of the first digit. */
  magnitude(): number {
    if (this.numerator === 0n) return 0;
    const size = new Ratio(
      this.numerator < 0n ? -this.numerator : this.numerator,
      this.denominator,
    );
    const power = String(size.numerator).length - String(size.denominator).length;
    return size.shifted(-power).floor() === 0n ? power - 1 : power;
  }

  /** Round to this many significant digits, half to even. */
  significant(digits: number): Ratio {
    const power = digits - 1 - this.magnitude();
    return new Ratio(this.shifted(power).round()).shifted(-power);
  }

  /** Write the number in full, with no needless zeros. Its denominator must be a power of ten. */
  toString(): string {
    const places = String(this.denominator).length - 1;
    const sign = this.numerator < 0n ? "-" : "";
    const digits = String(this.numerator)
      .slice(sign.length)
      .padStart(places + 1, "0");
    const point = digits.length - places;
    const fraction = digits.slice(point).replace(/0+$/, "");
    return sign + digits.slice(0, point) + (fraction && `.${fraction}`);
  }

  /** The nearest double. */
  toNumber(): number {
    return Number(this.toString());
  }
}

export function clip(number: bigint, low: bigint, high: bigint): bigint {
  if (number < low) return low;
  return number > high ? high : number;
}
