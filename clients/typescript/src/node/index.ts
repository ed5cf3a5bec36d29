/**
 * A device in a folder, which several processes may share.
 *
 * Node cannot lock a file, and a lock file outlives a process that is killed. So each version of
 * the state is a file of its own, and the highest counts. A writer links its finished draft to the
 * next version's name, which the file system lets only one process do.
 */

import { randomUUID } from "node:crypto";
import { watch } from "node:fs";
import { link, mkdir, open, readdir, readFile, rm } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";

import { InputError } from "../errors.js";
import type { DeviceStorage, Stored } from "../storage/interface.js";

const OWN_FILE = /^state-([0-9]+)(\.[0-9a-f-]+\.draft)?$/;
const PYTHON_STORE = "device.db";

/** Keep a device in this folder, which is made if need be. It needs a local disk with hard links. */
export function fileStorage(folder: string): DeviceStorage {
  const home = resolve(folder);
  return {
    read: () => read(home),
    write: (next) => write(home, next),
    watch(listener) {
      const watcher = watch(home, { persistent: false }, (_, name) => {
        if (name?.startsWith("state-") && !name.endsWith(".draft")) listener();
      });
      watcher.on("error", listener);
      return () => {
        watcher.close();
      };
    },
  };
}

/** Resolve to null if the step fails with one of these codes. */
async function unless<T>(codes: string[], step: Promise<T>): Promise<T | null> {
  try {
    return await step;
  } catch (error) {
    if (codes.includes((error as NodeJS.ErrnoException).code ?? "")) return null;
    throw error;
  }
}

async function ownFiles(home: string) {
  const names = (await unless(["ENOENT"], readdir(home))) ?? [];
  if (names.includes(PYTHON_STORE)) {
    throw new InputError(`${home} holds a Python device, whose meter this one cannot read`);
  }
  return names.flatMap((name) => {
    const [, version, draft] = OWN_FILE.exec(name) ?? [];
    return version ? { path: join(home, name), version: Number(version), isDraft: !!draft } : [];
  });
}

async function latestVersion(home: string): Promise<number> {
  const finished = (await ownFiles(home)).filter(({ isDraft }) => !isDraft);
  return Math.max(0, ...finished.map(({ version }) => version));
}

async function read(home: string): Promise<Stored | null> {
  let version = await latestVersion(home);
  while (version > 0) {
    const text = await unless(["ENOENT"], readFile(join(home, `state-${version}`), "utf8"));
    // A file is wiped only once there is a later one.
    const latest = await latestVersion(home);
    if (latest === version) return { version, text: text ?? "" };
    version = latest;
  }
  return null;
}

async function write(home: string, { version, text }: Stored): Promise<boolean> {
  if (version === 1) await makeFolder(home);
  if ((await latestVersion(home)) !== version - 1) return false;
  const path = join(home, `state-${version}`);
  const draft = `${path}.${randomUUID()}.draft`;
  let isLinked = false;
  try {
    await writeDurably(draft, text);
    isLinked = (await unless(["EEXIST", "ENOENT"], link(draft, path))) !== null;
  } finally {
    await (isLinked ? rm(draft, { force: true }) : wipe(draft));
  }
  if (!isLinked) return false;
  // The name is also free if its file has come and gone, and then a later one exists.
  const latest = await latestVersion(home);
  await syncFolder(home);
  for (const file of await ownFiles(home)) {
    const hasLost = file.isDraft && file.version === version;
    if (file.version < latest || hasLost) await wipe(file.path);
  }
  return latest === version;
}

async function makeFolder(home: string): Promise<void> {
  const first = (await mkdir(home, { recursive: true, mode: 0o700 })) ?? home;
  for (let made = home; made.length >= first.length; made = dirname(made)) {
    await syncFolder(dirname(made));
    if (made === first) break;
  }
}

async function writeDurably(path: string, text: string): Promise<void> {
  const file = await open(path, "wx", 0o600);
  try {
    await file.writeFile(text);
    await file.sync();
  } finally {
    await file.close();
  }
}

async function syncFolder(path: string): Promise<void> {
  if (process.platform === "win32") return; // Which cannot flush a folder.
  const folder = await open(path, "r");
  try {
    await folder.sync();
  } finally {
    await folder.close();
  }
}

/** Overwrite a file as well as removing it, so that erasing a device leaves no older copy. */
async function wipe(path: string): Promise<void> {
  const file = await unless(["ENOENT"], open(path, "r+"));
  if (!file) return;
  try {
    await file.writeFile(new Uint8Array((await file.stat()).size));
    await file.datasync();
  } finally {
    await file.close();
  }
  await rm(path, { force: true });
}
