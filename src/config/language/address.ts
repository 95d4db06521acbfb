export const DEFAULT_PORT = 1217;

/** Reads `HOST` or `HOST:PORT`, where an IPv6 address is in brackets. The host is given without them. */
export function parseAddress(text: string): { host: string; port: number | undefined } | undefined {
  const [, bracketed, host = bracketed, digits] =
    /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i.exec(text) ?? [];
  const port = digits === undefined ? undefined : Number(digits);
  return host === undefined || (port ?? 0) > 65_535 ? undefined : { host, port };
}
