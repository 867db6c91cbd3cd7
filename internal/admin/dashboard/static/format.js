export const unknown = "–";

export const whole = (n) => Math.round(n).toLocaleString("en-US");

export const count = (n, one, many) => `${whole(n)} ${Math.round(n) === 1 ? one : many}`;

export function rate(n) {
  if (n === undefined) return unknown;
  return n > 0 && n < 10 ? n.toFixed(1) : whole(n);
}

export function size(bytes) {
  if (bytes < 1024) return `${Math.round(bytes)} B`;
  const power = Math.floor(Math.log2(bytes) / 10);
  return `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTPE"[power - 1]}iB`;
}

// amount writes a load in a pool's measure, "keys" or "bytes".
export const amount = (n, measure) => (measure === "bytes" ? size(n) : count(n, "key", "keys"));

const escapes = { a: "\x07", b: "\b", f: "\f", n: "\n", r: "\r", t: "\t", v: "\v", '"': '"', "\\": "\\" };

// encodeKey percent-encodes a key as typed. One in double quotes is read as Go
// would, since that is how the proxy shows a key with unusual bytes.
export function encodeKey(typed) {
  if (/^".*"\.\.\.$/s.test(typed)) throw new Error("This key was shortened for display: give all of it.");
  if (!/^".*"$/s.test(typed)) return encodeURIComponent(typed);
  return typed.slice(1, -1).replace(/\\(x[\da-fA-F]{2}|u[\da-fA-F]{4}|U[\da-fA-F]{8}|.?)|[^\\]+/gs, (part, escape) => {
    if (escape === undefined) return encodeURIComponent(part);
    if (escape in escapes) return encodeURIComponent(escapes[escape]);
    if (escape.length < 3) throw new Error(`A key in quotes cannot hold ${part}: write a backslash as \\\\.`);
    const digits = escape.slice(1);
    return escape[0] === "x" ? `%${digits}` : encodeURIComponent(String.fromCodePoint(parseInt(digits, 16)));
  });
}
