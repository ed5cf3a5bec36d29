/** A device in a browser's IndexedDB, which every tab of a site shares. */

import { InputError } from "../errors.js";
import type { DeviceStorage, Stored } from "./interface.js";

const STORE = "device";
const KEY = "state";

/** Keep a device in the database of this name. A site with several accounts needs one for each. */
export function indexedDbStorage(name = "bitmeter-device"): DeviceStorage {
  if (typeof indexedDB === "undefined") {
    throw new InputError(
      'there is no IndexedDB here; pass a storage, such as fileStorage from "bitmeter-device/node"',
    );
  }
  const channelName = `bitmeter-device/${name}`;
  let connection: Promise<IDBDatabase> | undefined;

  function connect(): Promise<IDBDatabase> {
    return (connection ??= new Promise((resolve, reject) => {
      const request = indexedDB.open(name, 1);
      request.onupgradeneeded = () => request.result.createObjectStore(STORE);
      request.onerror = () => {
        connection = undefined;
        reject(request.error ?? new Error("the database did not open"));
      };
      request.onsuccess = () => {
        const database = request.result;
        // As when the site's data is cleared.
        database.onclose = database.onversionchange = () => {
          connection = undefined;
          database.close();
        };
        resolve(database);
      };
    }));
  }

  /** Resolves only once the transaction has committed. */
  async function withStored<T>(
    mode: IDBTransactionMode,
    use: (stored: Stored | null, store: IDBObjectStore) => T,
  ): Promise<T> {
    const transaction = (await connect()).transaction(STORE, mode, { durability: "strict" });
    return new Promise((resolve, reject) => {
      const store = transaction.objectStore(STORE);
      const request = store.get(KEY) as IDBRequest<Stored | undefined>;
      request.onsuccess = () => {
        const result = use(request.result ?? null, store);
        transaction.oncomplete = () => {
          resolve(result);
        };
      };
      transaction.onabort = () => {
        reject(transaction.error ?? new Error("the transaction was aborted"));
      };
    });
  }

  return {
    read: () => withStored("readonly", (stored) => stored),

    async write(next) {
      const isWritten = await withStored("readwrite", (stored, store) => {
        if ((stored?.version ?? 0) !== next.version - 1) return false;
        store.put(next, KEY);
        return true;
      });
      if (isWritten) {
        const channel = new BroadcastChannel(channelName);
        channel.postMessage(null);
        channel.close();
      }
      return isWritten;
    },

    watch(listener) {
      const channel = new BroadcastChannel(channelName);
      channel.onmessage = listener;
      return () => {
        channel.close();
      };
    },
  };
}
