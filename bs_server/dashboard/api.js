// Calls to the base station. The token lasts as long as the tab.

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
  forget: () => sessionStorage.removeItem("token"),
};

const POLL_TIMEOUT_MS = 4000;
const silence = (method) => new Error(method === "GET" ? "The base station does not answer."
  : "The request broke off without an answer. See below whether it was done, and if not, try again.");

// XMLHttpRequest, because fetch cannot report the progress of an upload. A timeout of 0 is none.
export function call(method, path, body = null, { onProgress, type = "json", timeout = 60000 } = {}) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open(method, `v1/${path}`);
    request.responseType = type;
    request.timeout = timeout;
    if (token.get()) request.setRequestHeader("Authorization", `Bearer ${token.get()}`);
    if (onProgress) request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    request.onerror = request.onabort = request.ontimeout = () => reject(silence(method));
    request.onload = async () => {
      const { status, response } = request;
      if (status < 400) return resolve(response);
      const problem = type === "blob" ? await response.text().then(JSON.parse).catch(() => null) : response;
      return reject(Object.assign(new Error(problem?.detail ?? `HTTP ${status}`), { status }));
    };
    request.send(body === null || body instanceof File ? body : JSON.stringify(body));
  });
}

// A plain link could not carry the token.
export async function download(path, name) {
  const href = URL.createObjectURL(await call("GET", path, null, { type: "blob", timeout: 0 }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

export async function list(kind) {
  const items = [];
  for (;;) {
    const page = await call("GET", `${kind}?limit=1000&offset=${items.length}`, null, { timeout: POLL_TIMEOUT_MS });
    items.push(...page.items);
    if (items.length >= page.total) return items;
  }
}
