/**
 * Describing a view, and bringing the page into line with it.
 *
 * Nothing here parses markup, so a name from the policy can only ever be text. An element that
 * stays in the view is kept, and with it the focus, a half-typed number and an open `<details>`.
 */

export interface Options {
  /** Tells apart siblings that come and go. Without it, they are matched by tag and order. */
  key?: string;
  attributes?: Record<string, string | number | undefined>;
  class?: string;
  checked?: boolean;
  /** Custom properties. Set through the CSSOM, which a strict `style-src` allows. */
  variables?: Record<string, number>;
  onclick?: (event: Event) => void;
  onsubmit?: (event: Event) => void;
}

export interface View {
  tag: string;
  options: Options;
  children: (View | string)[];
}

export type Content = View | string | false | null | Content[];

const shown = new WeakMap<Node, { identity: string; view: View | string }>();

/** Describe an element. */
export function element(tag: string, options: Options, ...content: Content[]): View {
  return { tag, options, children: flatten(content) };
}

/** Return the content's text alone. */
export function textOf(content: Content): string {
  return flatten([content])
    .map((part) => (typeof part === "string" ? part : textOf(part.children)))
    .join("");
}

/** Make the parent's children match the content. */
export function patch(parent: ParentNode & Node, content: Content): void {
  const wanted = identify(flatten([content]));
  const kept = new Map<string, Node>();
  // Removed first, so that no node that stays has to be moved: moving one drops the focus.
  for (const node of [...parent.childNodes]) {
    const identity = shown.get(node)?.identity;
    if (identity !== undefined && wanted.has(identity)) kept.set(identity, node);
    else node.remove();
  }
  let next: Node | null = parent.firstChild;
  for (const [identity, view] of wanted) {
    const node = kept.get(identity) ?? create(view);
    if (typeof view !== "string") update(node as HTMLElement, view);
    else if (node.nodeValue !== view) node.nodeValue = view;
    shown.set(node, { identity, view });
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function flatten(content: Content[]): (View | string)[] {
  return content.flatMap((part) => {
    if (Array.isArray(part)) return flatten(part);
    return part === false || part === null ? [] : [part];
  });
}

function identify(views: (View | string)[]): Map<string, View | string> {
  const counts = new Map<string, number>();
  const identified = new Map<string, View | string>();
  for (const view of views) {
    const kind = typeof view === "string" ? "" : `${view.tag} ${view.options.key ?? ""}`;
    const count = counts.get(kind) ?? 0;
    counts.set(kind, count + 1);
    identified.set(`${count} ${kind}`, view);
  }
  return identified;
}

function create(view: View | string): Node {
  return typeof view === "string" ? new Text() : document.createElement(view.tag);
}

function update(node: HTMLElement, view: View): void {
  const { options } = view;
  const before = shown.get(node)?.view;
  const earlier = typeof before === "object" ? attributesOf(before.options) : {};
  const attributes = attributesOf(options);
  for (const name of Object.keys({ ...earlier, ...attributes })) {
    const value = attributes[name];
    if (value === undefined) node.removeAttribute(name);
    else if (value !== earlier[name]) node.setAttribute(name, String(value));
  }
  for (const [name, value] of Object.entries(options.variables ?? {})) {
    node.style.setProperty(`--${name}`, String(value));
  }
  if (options.checked !== undefined) (node as HTMLInputElement).checked = options.checked;
  node.onclick = options.onclick ?? null;
  node.onsubmit = options.onsubmit ?? null;
  patch(node, view.children);
}

function attributesOf(options: Options): Record<string, string | number | undefined> {
  return { class: options.class, ...options.attributes };
}
