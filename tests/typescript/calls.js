// Lets a test in Python call the installed package, in Node or in a page.

import { Device, indexedDbStorage } from "bitmeter-device";

const devices = [];

Device.prototype.nextChange = async function () {
  await new Promise((resolve) => this.addEventListener("change", resolve));
  return this.status();
};

export async function call({ device, method, args }, storageAt = indexedDbStorage) {
  const told = { read: [], warnings: [] };
  try {
    if (device === null) {
      const { place, time, ...options } = args[0];
      const warnings = [];
      options.storage = place === undefined ? undefined : storageAt(place);
      options.clock = time === undefined ? undefined : () => time;
      options.warn = (warning) => warnings.push(warning);
      const opened = { device: await Device[method](options), warnings };
      return { result: devices.push(opened) - 1, read: [], warnings: warnings.splice(0) };
    }
    if (["visit", "poll", "answer"].includes(method)) {
      const [values] = args;
      args[0] = (name) => told.read.push(name) && values[name];
    }
    const result = (await devices[device].device[method](...args)) ?? null;
    return { ...told, result, warnings: devices[device].warnings.splice(0) };
  } catch ({ name, message, status = null, time = null, stack }) {
    return { ...told, error: { name, message, status, time, stack } };
  }
}
