const patience = 30_000; // more than the proxy allows a query

// A Refusal is an answer from the proxy. Any other error is the lack of one.
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem("token") !== null;

// A header carries bytes, one to a character.
export const setToken = (token) => sessionStorage.setItem("token", String.fromCharCode(...new TextEncoder().encode(token)));

export async function get(path) {
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem("token")}` } : {};
  const response = await fetch(path, { headers, redirect: "error", signal: AbortSignal.timeout(patience) });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw new Refusal(response.status, body.error ?? `the server answered ${response.status}`);
}
