import { formatTime } from "./format/units.js";

/** Every error that this package raises on purpose. None holds a value or an answer. */
export class BitmeterError extends Error {
  override name = "BitmeterError";
}

/** The caller gave something that cannot be used. */
export class InputError extends BitmeterError {
  override name = "InputError";
}

/** The storage holds no device. */
export class NotEnrolledError extends InputError {
  override name = "NotEnrolledError";
}

/** The device was erased, and its storage takes no other. */
export class ErasedError extends InputError {
  override name = "ErasedError";
}

/** The storage failed, or what it holds is damaged. The device answers nothing meanwhile. */
export class StorageError extends BitmeterError {
  override name = "StorageError";
}

/** The service said something false, or that it cannot prove. It got nothing for it. */
export class VerificationError extends BitmeterError {
  override name = "VerificationError";
}

const PASSING_TROUBLE = [408, 429, 502, 503, 504];

/** The service said no, with this HTTP `status`; or could not be reached, and it is null. */
export class ServiceError extends BitmeterError {
  override name = "ServiceError";

  constructor(
    message: string,
    readonly status: number | null = null,
    /** The milliseconds that the service asked the device to wait. */
    readonly retryAfter = 0,
  ) {
    super(message);
  }

  /** Whether the same request may succeed later. */
  get isPassing(): boolean {
    return this.status === null || PASSING_TROUBLE.includes(this.status);
  }
}

/** Another device was enrolled for this one's client. Enrolling again would lock that one out. */
export class DeviceReplacedError extends ServiceError {
  override name = "DeviceReplacedError";

  constructor(readonly time: number) {
    super(
      `another device was enrolled for this client at ${formatTime(time)}, and has taken this ` +
        "one's place. Nothing needs mending: a client has one device at a time. To use both, ask " +
        "the platform for a separate client for each; if you know of no other device, tell the " +
        "platform",
      401,
    );
  }
}
