export { Device } from "./device.js";
export * from "./errors.js";
export type { Policy } from "./format/policy.js";
export type * from "./options.js";
export { indexedDbStorage } from "./storage/indexed-db.js";
export type * from "./storage/interface.js";
export type * from "./types.js";
