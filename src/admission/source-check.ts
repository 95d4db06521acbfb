import { relative } from 'node:path';
import type { FolderSpec, GitSpec, Source } from '../../crds/source.js';
import { parseDuration } from '../config/language/converters.js';
import { secretPathOf } from '../config/language/object-path.js';
import { messageOf } from '../errors.js';
import type { FeatureGate } from './features.js';
import type { Findings } from './findings.js';

const CHECKS: Record<string, (value: never) => unknown> = {
  interval(value: string | number) {
    if (parseDuration(String(value)) < 100)
      throw new Error('must be at least 100ms; to sync only on request, make it long');
  },
  timeout: (value: string | number) => parseDuration(String(value)),
  secret: secretPathOf,
  webhook_secret: secretPathOf,
  signers(keys: string[]) {
    const isKey = (key: string): boolean =>
      /^(ssh-|ecdsa-|sk-)\S+ \S+|BEGIN PGP PUBLIC KEY BLOCK/.test(key.trim());
    if (!keys.every(isKey)) throw new Error('each must be an SSH public key, or an armoured OpenPGP one');
  },
};

const FEATURES = { kustomize: 'overlays', webhook_secret: 'overlays', custom_kinds: 'custom-kinds' } as const;

function checkOverlay({ kustomize, exclude, top, path = '' }: Partial<FolderSpec>, findings: Findings): void {
  if (kustomize && exclude?.length)
    findings.error(['spec', 'exclude'], 'has no meaning with kustomize, which reads only what is listed');
  if (top === undefined) return;
  if (!kustomize) findings.error(['spec', 'top'], 'needs kustomize: true');
  else if (relative(top, path).split('/')[0] === '..')
    findings.error(['spec', 'top'], 'must be a folder that the path is in');
}

/** What the schema of a source cannot say. */
export function checkSource(
  { spec }: Pick<Source, 'spec'>,
  findings: Findings,
  whyUnavailable?: FeatureGate,
): void {
  checkOverlay(spec, findings);
  for (const [field, feature] of Object.entries(FEATURES)) {
    const why = (spec as GitSpec)[field as keyof typeof FEATURES] && whyUnavailable?.(feature);
    if (why) findings.error(['spec', field], `this field cannot be used yet, as ${why}`);
  }
  for (const [field, value] of Object.entries(spec)) {
    try {
      CHECKS[field]?.(value as never);
    } catch (error) {
      findings.error(['spec', field], messageOf(error));
    }
  }
}
