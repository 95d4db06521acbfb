import { createHash, X509Certificate } from 'node:crypto';
import type { Identity } from '../membership/identity.js';

// While the peers' authority is replaced, a node trusts two. The one that has signed its certificate comes first.

export const certificatesIn = (bundle: string): string[] =>
  bundle.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----\n?/g) ?? [];

export const signerIn = (bundle: string): string => certificatesIn(bundle)[0] ?? '';

/** Each node renews its own copy of an authority's certificate, so only the key tells. */
export const isSameAuthority = (one: string, other: string): boolean =>
  new X509Certificate(one).publicKey.equals(new X509Certificate(other).publicKey);

/** The bundle with this authority in front, in place of any other certificate of it. */
export const withSigner = (bundle: string, signer: string): string =>
  [signer, ...certificatesIn(bundle).filter((other) => !isSameAuthority(other, signer))].join('');

export const withTrusted = (bundle: string, authority: string): string =>
  certificatesIn(bundle).some((known) => isSameAuthority(known, authority)) ? bundle : bundle + authority;

/** Changes with what a node presents or trusts. */
export const tlsDigestOf = ({ ca, certificate = '' }: Pick<Identity, 'ca'> & Partial<Identity>): string =>
  createHash('sha256').update(ca).update(certificate).digest('base64url');
