/** The meter's looks. A constructed stylesheet needs nothing from a page's `style-src`. */

const RULES = `
:host { display: block; color-scheme: light dark; }
:host([hidden]) { display: none; }
* { box-sizing: border-box; }

.meter {
  --text: var(--bitmeter-text, light-dark(#1b2128, #e8ecf1));
  --muted: var(--bitmeter-muted, light-dark(#525d6a, #a9b4c1));
  --background: var(--bitmeter-background, light-dark(#ffffff, #171c22));
  --accent: var(--bitmeter-accent, light-dark(#0b6b63, #58cfc2));
  --rule: light-dark(#dde2e8, #333c47);
  --edge: light-dark(#7b8694, #7f8b99);
  --danger: light-dark(#b3261e, #ff9d94);
  position: relative;
  container-type: inline-size;
  padding: 1.25em;
  border: 1px solid var(--rule);
  border-radius: 0.75em;
  background: var(--background);
  color: var(--text);
  line-height: 1.45;
  overflow-wrap: anywhere;
  text-align: start;
}

p, ul, fieldset, .title, .heading, .subheading { margin: 0; }
ul { padding-inline-start: 1.25em; }
ul[role="list"] { padding: 0; list-style: none; }
bdi, b, legend { font-weight: 600; }
section { margin-top: 1.5em; }
section > * + *, .title + *, .meter > details, .meter > button { margin-top: 0.5em; }
section > ul, section > p, section > fieldset { margin-top: 0.5em; }
.title { font-size: 1.3em; line-height: 1.25; }
.heading { font-size: 1.05em; }
.subheading { margin-top: 0.75em; font-size: 1em; }
.hint { color: var(--muted); font-size: 0.875em; }
.unseen { position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%); }
:focus { outline: none; }
:focus-visible { outline: 3px solid var(--accent); outline-offset: 2px; }

button, select, input[type="number"] {
  min-height: 2.75em;
  padding: 0.4em 0.75em;
  border: 1px solid var(--edge);
  border-radius: 0.5em;
  background: var(--background);
  color: inherit;
  font: inherit;
}
button { padding-inline: 1em; font-weight: 600; cursor: pointer; }
button:hover { border-color: var(--accent); color: var(--accent); }
button.small { min-height: 2.25em; margin-top: 0.4em; font-size: 0.875em; }
summary { padding-block: 0.15em; cursor: pointer; }
.buttons { display: flex; flex-wrap: wrap; gap: 0.5em; }
.buttons button { flex: 1 1 11em; }

.state { display: flex; gap: 1em; align-items: center; margin-top: 0.75em; }
.state p { display: flex; flex: 1; gap: 0.5em; align-items: center; font-weight: 600; }
.state p::before {
  content: "";
  flex: none;
  box-sizing: border-box;
  width: 0.75em;
  height: 0.75em;
  border: 2px solid var(--muted);
  border-radius: 50%;
}
.state .active::before { border: 0.375em solid var(--accent); }

.notice { margin-top: 1em; padding: 0.9em 1em; border: 1px solid var(--edge); border-radius: 0.5em; }
.proposal { border-color: light-dark(#a06a00, #d9a441); background: light-dark(#fff8e8, #2a2415); }
.alarm { border: 2px solid var(--danger); background: light-dark(#fff1ef, #321b1a); }
.alarm .heading, .note.failure { color: var(--danger); }
.notice details { font-size: 0.875em; }
.technical { font-family: ui-monospace, monospace; }
.note { margin-top: 0.5em; color: var(--accent); font-size: 0.875em; font-weight: 600; }

.budgets > li + li { margin-top: 0.8em; }
.reading { display: flex; flex-wrap: wrap; column-gap: 1em; justify-content: space-between; }
.window { color: var(--muted); font-size: 0.875em; }
.window::before, .facts span:not(:last-child)::after { content: "· "; content: "· " / ""; }
.facts span:not(:last-child)::after { margin-inline-start: 0.3em; }
.tag {
  display: inline-block;
  padding: 0 0.5em;
  border: 1px solid var(--edge);
  border-radius: 1em;
  font-size: 0.8em;
}
.bar { display: flex; gap: 3px; margin-block: 0.3em; }
.bar span { flex: 1; height: 0.6em; overflow: hidden; border: 1px solid var(--edge); border-radius: 3px; }
.bar span::before {
  content: "";
  display: block;
  width: calc(100% * var(--share));
  height: 100%;
  background: var(--accent);
}

.history > li { padding-block: 0.5em; border-top: 1px solid var(--rule); }

fieldset { min-width: 0; padding: 0; border: 0; }
section > form { margin-top: 0.75em; }
legend { padding: 0; font-size: 0.9375em; }
.topics { display: flex; flex-wrap: wrap; column-gap: 1.5em; }
.topics label { display: flex; gap: 0.5em; align-items: center; min-height: 2.5em; cursor: pointer; }
.topics bdi { font-weight: inherit; }
.topics input { flex: none; width: 1.25em; height: 1.25em; margin: 0; accent-color: var(--accent); font: inherit; }
.fields { display: grid; gap: 0.5em; align-items: end; margin-top: 0.25em; }
.fields > * { min-width: 0; }
.fields label { display: block; margin-bottom: 0.3em; color: var(--muted); font-size: 0.875em; }
.fields input, .fields select { width: 100%; height: 2.75em; text-overflow: ellipsis; }
.fields [aria-invalid="true"] { border: 2px solid var(--danger); }
@container (min-width: 24em) { .fields { grid-template-columns: 1fr 1fr; } }
@container (min-width: 42em) { .fields { grid-template-columns: 8em 1fr 1fr auto; } }

@media (forced-colors: active) {
  .bar span::before { forced-color-adjust: none; background: CanvasText; }
}
`;

let sheet: CSSStyleSheet | undefined;

export function stylesheet(): CSSStyleSheet {
  if (!sheet) {
    sheet = new CSSStyleSheet();
    sheet.replaceSync(RULES);
  }
  return sheet;
}
