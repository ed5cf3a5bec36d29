import { Device, indexedDbStorage, NotEnrolledError } from "bitmeter-device";
import "bitmeter-device/meter";

import german from "./de.json" with { type: "json" };

const RETRY_MS = 5000;
const RESULTS_MS = 5000;
const NAMES = {
  en: { metrics: { screen_minutes: "screen time in minutes", sleep_hours: "sleep in hours" } },
  de: {
    metrics: {
      screen_minutes: "Bildschirmzeit in Minuten",
      sleep_hours: "Schlaf in Stunden",
      age: "Alter",
    },
  },
};

const meter = document.querySelector("bitmeter-meter");
const results = document.querySelector("iframe");
const trouble = document.querySelector("#trouble");
const language = document.querySelector("#language");

async function askBackend(path, method) {
  const reply = await fetch(path, { method });
  if (!reply.ok) throw new Error(`${path} gave ${reply.status}`);
  return reply.json();
}

async function openDevice() {
  // A real app ships the key, so that no server can swap it.
  const { url, key } = await askBackend("config", "GET");
  // Each run of the example is a new ledger, and so needs a new device.
  const storage = indexedDbStorage(`example ${key.trim()}`);
  try {
    return await Device.open({ storage, patience: RETRY_MS });
  } catch (error) {
    if (!(error instanceof NotEnrolledError)) throw error;
    const { token } = await askBackend("token", "POST");
    return Device.enrol({ url, token, key, storage, patience: RETRY_MS });
  }
}

function values() {
  const inputs = [...document.querySelectorAll("#values input")];
  return Object.fromEntries(inputs.map((input) => [input.name, input.valueAsNumber]));
}

async function visit() {
  let pause = RETRY_MS;
  try {
    // Two tabs that open together must not both enrol.
    meter.device ??= await navigator.locks.request("enrol", openDevice);
    meter.hidden = false;
    ({ pause } = await meter.device.visit(values()));
    trouble.textContent = "";
  } catch (error) {
    trouble.textContent = `The visit failed, and will be tried again: ${error.message}`;
  }
  setTimeout(visit, pause);
}

function translate() {
  meter.words = language.value === "de" ? german : null;
  meter.names = NAMES[language.value];
}

language.addEventListener("change", translate);
document.querySelector("#loosen").addEventListener("click", () => askBackend("loosen", "POST"));
setInterval(() => {
  const isInUse = document.activeElement === results;
  if (!isInUse && !trouble.textContent) results.contentDocument?.location.reload();
}, RESULTS_MS);

translate();
visit();
