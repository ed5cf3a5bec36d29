/** A device's whole state, as text, and how many times it has been written. */
export interface Stored {
  version: number;
  text: string;
}

/**
 * Where one device lives. Tabs and processes may share it.
 *
 * There is no lock for a dead process to hold. A device works on a copy, and sends an answer only
 * once its write has succeeded. If another wrote first, it throws its work away and starts again.
 */
export interface DeviceStorage {
  /** Return what was last written, or null if nothing ever was. */
  read(): Promise<Stored | null>;
  /**
   * In one atomic step: if what is stored has the version before `next.version`, replace it; and
   * otherwise resolve to false. An empty storage has version 0. Resolve to true only once the write
   * would survive a power cut.
   */
  write(next: Stored): Promise<boolean>;
  /** Call `listener` when another tab or process writes. Returns what stops the calls. */
  watch?(listener: () => void): () => void;
}
