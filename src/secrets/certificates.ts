import 'reflect-metadata';
import {
  createECDH,
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  type KeyObject,
  randomBytes,
  webcrypto,
} from 'node:crypto';
import { isIP } from 'node:net';
import * as x509 from '@peculiar/x509';
import { invalid } from '../errors.js';

// X.509, in PEM. Loaded only when a certificate is needed.

export interface KeyPair {
  certificate: string;
  key: string;
}

export interface Validity {
  now: number;
  lifetimeMs: number;
}

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
/** For clocks that run a little behind. */
const BACKDATE_MS = 5 * 60_000;

export function newPrivateKey(): string {
  return generateKeyPairSync('ec', { namedCurve: 'P-256' })
    .privateKey.export({ type: 'pkcs8', format: 'pem' })
    .toString();
}

function publicKeyOf(pem: string): x509.PublicKey {
  let key: KeyObject | undefined;
  try {
    key = createPublicKey(pem);
  } catch {
    // Refused below.
  }
  if (key?.asymmetricKeyDetails?.namedCurve !== 'prime256v1')
    throw invalid('the public key must be an ECDSA P-256 key in PEM');
  return new x509.PublicKey(key.export({ type: 'spki', format: 'der' }));
}

async function sign(
  subject: string,
  key: string,
  issuer: { subject: string; key: string },
  { now, lifetimeMs }: Validity,
  extensions: x509.Extension[],
): Promise<string> {
  const der = createPrivateKey(issuer.key).export({ type: 'pkcs8', format: 'der' });
  const publicKey = publicKeyOf(key);
  const certificate = await x509.X509CertificateGenerator.create({
    serialNumber: `01${randomBytes(15).toString('hex')}`,
    subject,
    issuer: issuer.subject,
    notBefore: new Date(now - BACKDATE_MS),
    notAfter: new Date(now + lifetimeMs),
    publicKey,
    signingKey: await webcrypto.subtle.importKey('pkcs8', der, ALGORITHM, false, ['sign']),
    signingAlgorithm: ALGORITHM,
    extensions: [
      ...extensions,
      await x509.SubjectKeyIdentifierExtension.create(publicKey),
      await x509.AuthorityKeyIdentifierExtension.create(publicKeyOf(issuer.key)),
    ],
  });
  return `${certificate.toString('pem')}\n`;
}

const issuerOf = (ca: KeyPair) => ({
  subject: new x509.X509Certificate(ca.certificate).subject,
  key: ca.key,
});

/** A renewal keeps the key and the name, so clients that hold the old certificate still trust the new. */
export function makeAuthority(previous: KeyPair | undefined, validity: Validity): Promise<KeyPair> {
  const self = previous
    ? issuerOf(previous)
    : { subject: `CN=Kedge CA ${randomBytes(4).toString('hex')}`, key: newPrivateKey() };
  return selfSigned(self, validity);
}

/** Whoever has the same 32 bytes comes to the same authority, which therefore need not be stored or sent. */
export function deriveAuthority(
  seed: Buffer,
  name: string,
  validity: Validity,
  isForServers = false,
): Promise<KeyPair> {
  // Without its top bit, the number is below the order of the curve.
  const scalar = Buffer.from([(seed[0] ?? 0) & 0x7f, ...seed.subarray(1, 32)]);
  const curve = createECDH('prime256v1');
  curve.setPrivateKey(scalar);
  const point = curve.getPublicKey();
  const [d, x, y] = [scalar, point.subarray(1, 33), point.subarray(33)].map((part) =>
    part.toString('base64url'),
  );
  const key = createPrivateKey({ format: 'jwk', key: { kty: 'EC', crv: 'P-256', d, x, y } });
  return selfSigned(
    { subject: `CN=${name}`, key: key.export({ type: 'pkcs8', format: 'pem' }).toString() },
    validity,
    isForServers ? [new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth])] : [],
  );
}

async function selfSigned(
  self: { subject: string; key: string },
  validity: Validity,
  limits: x509.Extension[] = [],
): Promise<KeyPair> {
  const extensions = [
    ...limits,
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
  ];
  return { key: self.key, certificate: await sign(self.subject, self.key, self, validity, extensions) };
}

function leafExtensions(...usages: x509.ExtendedKeyUsage[]): x509.Extension[] {
  return [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
    new x509.ExtendedKeyUsageExtension(usages),
  ];
}

export async function makeServerPair(
  ca: KeyPair,
  names: readonly string[],
  validity: Validity,
  name = 'Kedge API',
): Promise<KeyPair> {
  const key = newPrivateKey();
  const alternatives = new x509.SubjectAlternativeNameExtension(
    names.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value })),
  );
  return {
    key,
    certificate: await sign(`CN=${name}`, key, issuerOf(ca), validity, [
      ...leafExtensions(x509.ExtendedKeyUsage.serverAuth),
      alternatives,
    ]),
  };
}

/** For client authentication alone, so that a user cannot pose as the server. */
export function makeClientCertificate(
  ca: KeyPair,
  user: string,
  publicKey: string,
  validity: Validity,
): Promise<string> {
  return sign(
    `CN=${user}`,
    publicKey,
    issuerOf(ca),
    validity,
    leafExtensions(x509.ExtendedKeyUsage.clientAuth),
  );
}

/** For both ends of a connection, between peers and with etcd. */
export function makeNodeCertificate(
  ca: KeyPair,
  { node, address }: { node: string; address: string },
  publicKey: string,
  validity: Validity,
): Promise<string> {
  const { serverAuth, clientAuth } = x509.ExtendedKeyUsage;
  return sign(`CN=${node}`, publicKey, issuerOf(ca), validity, [
    ...leafExtensions(serverAuth, clientAuth),
    new x509.SubjectAlternativeNameExtension([{ type: 'ip', value: address }]),
  ]);
}
