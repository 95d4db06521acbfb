import { isUtf8 } from 'node:buffer';
import { DATA_FIELDS, type DataSpec, REDACTED } from '../../../crds/data.js';
import { isEmpty, own } from '../../util/records.js';

// The values of a Config, or of a Secret that has been opened.

/** `kind` is a short name. */
export function holdsData(kind: string): boolean {
  return kind === 'cfg' || kind === 'sec';
}

export function valueOfKey({ data, binaryData }: DataSpec, key: string): Buffer | undefined {
  const [text, binary] = [own(data, key), own(binaryData, key)];
  if (text !== undefined) return Buffer.from(String(text));
  return binary === undefined ? undefined : Buffer.from(binary, 'base64');
}

/** The spec with one key set, or removed if there is no value. */
export function withKey(spec: DataSpec, key: string, value: Buffer | undefined): DataSpec {
  const next: DataSpec = { ...spec };
  for (const field of DATA_FIELDS) {
    const { [key]: _, ...rest } = spec[field] ?? {};
    if (isEmpty(rest)) delete next[field];
    else next[field] = rest as Record<string, string>;
  }
  if (!value) return next;
  const isText = isUtf8(value) && !value.includes(0) && value.toString() !== REDACTED;
  if (isText) return { ...next, data: { ...next.data, [key]: value.toString() } };
  return { ...next, binaryData: { ...next.binaryData, [key]: value.toString('base64') } };
}

/** Reads the `literal:`, `base64:` and `crypt:` values of a [data] section. */
export function dataFromIni(entries: Record<string, string>, isSecret: boolean): DataSpec {
  const spec: Required<DataSpec> = { data: {}, binaryData: {}, cryptData: {}, sealedData: {} };
  for (const [key, written] of Object.entries(entries)) {
    const [, encoding, text = written] = /^(literal|base64|crypt|sealed):([\s\S]*)$/.exec(written) ?? [];
    if (isSecret && (encoding === 'crypt' || encoding === 'sealed')) spec[`${encoding}Data`][key] = text;
    else if (encoding !== 'base64') spec.data[key] = encoding === 'literal' ? text : written;
    // What is not base64 is passed on as it is, for the schema to refuse.
    else if (!/^[\w+/-]*={0,2}$/.test(text)) spec.binaryData[key] = text;
    else mergeInto(spec, withKey({}, key, Buffer.from(text, 'base64')));
  }
  return Object.fromEntries(Object.entries(spec).filter(([, values]) => !isEmpty(values)));
}

function mergeInto(spec: Required<DataSpec>, more: DataSpec): void {
  for (const field of DATA_FIELDS) Object.assign(spec[field], more[field]);
}

export function dataToIni({
  data = {},
  binaryData = {},
  cryptData = {},
  sealedData = {},
}: DataSpec): Map<string, string> {
  const base64 = (bytes: Buffer): string =>
    `base64:${bytes.toString('base64').replaceAll('+', '-').replaceAll('/', '_')}`;
  const fromText = (text: string): string =>
    /^[ -~]*$/.test(text) ? `literal:${text}` : base64(Buffer.from(text));
  return new Map([
    ...Object.entries(data).map(
      ([key, text]) => [key, text === REDACTED ? text : fromText(String(text))] as const,
    ),
    ...Object.entries(binaryData).map(
      ([key, text]) => [key, text === REDACTED ? text : base64(Buffer.from(text, 'base64'))] as const,
    ),
    ...Object.entries(cryptData).map(([key, text]) => [key, `crypt:${text}`] as const),
    ...Object.entries(sealedData).map(([key, text]) => [key, `sealed:${text}`] as const),
  ]);
}
