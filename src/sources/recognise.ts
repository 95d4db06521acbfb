import { extname } from 'node:path';
import { distance } from 'fastest-levenshtein';
import { isCustomVersion } from '../../crds/definition.js';
import { findKind } from '../../crds/index.js';
import { API_VERSION } from '../../crds/meta.js';
import { GROUPS } from '../config/catalog.js';
import {
  CONCEALED,
  type Decoded,
  mentionsSecret,
  type SourceDocument,
  SyntaxFault,
} from '../manifest/document.js';
import { pathOfIniFile } from '../manifest/ini-object.js';
import { decodeFile } from '../manifest/sources.js';
import { isRecord } from '../util/records.js';

// A repository holds more than manifests. But a manifest that is mistaken for something else would be
// pruned, so whatever is in doubt is an error, which `exclude` can silence.

export interface Recognised extends Decoded {
  /** The names of the documents that were taken for another tool's. */
  foreignNames?: string[];
  isBlank?: boolean;
}

interface Place {
  file: string;
  location: string;
  /** An applied object came from this file. */
  wasManifest: boolean;
  readsCustomKinds?: boolean;
}

const NOTHING: Decoded = { documents: [], diagnostics: [] };
const RESOURCE_HEADER = new RegExp(`^\\s*\\[(${GROUPS.join('|')}|subset)#`, 'm');
const SETTINGS_HEADER = /^\s*\[(cluster|node|labels|env|syslog|listener|(pool|network|array|hb)#.+)\]/m;
/** Templates, and YAML with tags of its own. */
const FOREIGN_SYNTAX = /\{\{|\{%|<%|[:-]\s+![A-Za-z!]/;

function nameOf({ value }: SourceDocument): string {
  return String(isRecord(value) && isRecord(value.metadata) ? value.metadata.name : '');
}

function isOurs({ value }: SourceDocument, readsCustomKinds: boolean): boolean {
  if (!isRecord(value)) return false;
  const version = String(value.apiVersion ?? '');
  if (version.startsWith('kedge') || (readsCustomKinds && isCustomVersion(version))) return true;
  const isNearly =
    version === '' ? 'metadata' in value : distance(version.slice(0, 20).toLowerCase(), API_VERSION) <= 3;
  return isNearly && findKind(String(value.kind)) !== undefined;
}

function looksLikeOpenSvc(text: string, location: string): boolean {
  const { kind } = pathOfIniFile(location);
  if (kind === 'ccfg' || kind === 'node') return SETTINGS_HEADER.test(text);
  if (kind === 'vol' && RESOURCE_HEADER.test(text)) return true;
  return kind === 'svc' ? RESOURCE_HEADER.test(text) : /^\s*\[(DEFAULT|data)\]/m.test(text);
}

/** The manifests in one file of a source. */
export function recognise(bytes: Buffer, place: Place): Recognised {
  const { file, location, wasManifest } = place;
  // Good enough to search in, whatever the encoding.
  const text = bytes
    .toString('latin1')
    .replace(/^\xef\xbb\xbf|^\xff\xfe|^\xfe\xff|\0/g, '')
    .replaceAll('\r', '\n');
  if (text.trim() === '') return { ...NOTHING, isBlank: true };
  const isIni = /^\.(conf|ini)$/i.test(extname(file));
  if (isIni && !wasManifest && !looksLikeOpenSvc(text, location)) return NOTHING;

  let decoded: Decoded;
  try {
    decoded = decodeFile(bytes, file, { iniPath: isIni ? pathOfIniFile(location) : undefined });
  } catch (error) {
    if (!(error instanceof SyntaxFault)) throw error;
    decoded = { documents: [], diagnostics: [error.in(file)] };
  }
  return isIni ? decoded : oursAmong(decoded, text, place);
}

function oursAmong(
  decoded: Decoded,
  text: string,
  { file, wasManifest, readsCustomKinds = false }: Place,
): Recognised {
  if (mentionsSecret(text)) for (const diagnostic of decoded.diagnostics) diagnostic.message = CONCEALED;
  const isClaimed =
    wasManifest ||
    text.includes('kedge/') ||
    (readsCustomKinds && text.includes('apiVersion') && !FOREIGN_SYNTAX.test(text));
  if (decoded.diagnostics.length > 0 && !isClaimed) {
    if (FOREIGN_SYNTAX.test(text) || /\.json$/i.test(file)) return NOTHING;
    const hint = '; if this is no manifest, name it in `exclude`';
    return {
      documents: [],
      diagnostics: decoded.diagnostics.map((diagnostic) => ({
        ...diagnostic,
        message: diagnostic.message + hint,
      })),
    };
  }
  const ours = decoded.documents.filter((document) => isOurs(document, readsCustomKinds));
  const foreignNames = decoded.documents
    .filter((document) => !isOurs(document, readsCustomKinds))
    .map(nameOf);
  return { ...decoded, foreignNames, documents: wasManifest && ours.length === 0 ? decoded.documents : ours };
}
