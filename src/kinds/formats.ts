import * as z from 'zod/mini';

const LONGEST = 2048;

const textThat =
  (schemaOf: () => z.ZodMiniType) =>
  (text: string): boolean =>
    text.length <= LONGEST && schemaOf().safeParse(text).success;

/** The values of `format` that a schema may have. Those that are `true` only describe a field. */
export const FORMATS: Record<string, true | ((text: string) => boolean)> = {
  int32: true,
  int64: true,
  float: true,
  double: true,
  password: true,
  byte: (text) => text.length % 4 === 0 && /^[A-Za-z0-9+/]*={0,2}$/.test(text),
  date: textThat(z.iso.date),
  'date-time': textThat(() => z.iso.datetime({ offset: true })),
  email: textThat(z.email),
  hostname: textThat(z.hostname),
  ipv4: textThat(z.ipv4),
  ipv6: textThat(z.ipv6),
  cidr: textThat(() => z.union([z.cidrv4(), z.cidrv6()])),
  uri: textThat(z.url),
  uuid: textThat(z.guid),
};
