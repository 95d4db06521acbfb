import { isIPv6 } from 'node:net';
import * as z from 'zod/mini';
import type { Scsi } from '../../host/storage/scsi.js';
import type { TrueNasApi, TrueNasSettings } from './truenas-api.js';

const ISCSI_PORT = 3260;

const globalSchema = z.object({ basename: z.string(), listen_port: z.optional(z.number()) });
const targetSchema = z.object({
  id: z.number(),
  name: z.string(),
  groups: z.array(z.object({ portal: z.number(), initiator: z.nullish(z.number()) })),
});
const initiatorsSchema = z.object({ id: z.number(), initiators: z.array(z.string()) });
const portalSchema = z.object({
  id: z.number(),
  listen: z.array(z.object({ ip: z.string(), port: z.optional(z.number()) })),
});

export interface Target {
  id: number;
  iqn: string;
  portals: string[];
  /** How many initiators it names. With none, it admits all. */
  named: number;
}

/**
 * The targets that admit this host, the best first: one that names it before one that is open to all, and
 * then the widest for a shared disk and the narrowest for any other.
 */
export async function targetsOfHost(
  api: TrueNasApi,
  { label, api: url }: Pick<TrueNasSettings, 'label' | 'api'>,
  scsi: Scsi,
  isShared: boolean,
): Promise<[Target, ...Target[]]> {
  const host = scsi.initiatorName()?.toLowerCase();
  if (!host)
    throw new Error(
      'this host has no name in /etc/iscsi/initiatorname.iscsi; install the open-iscsi package',
    );
  const { basename, listen_port = ISCSI_PORT } = await api.read(globalSchema, {
    verb: 'config',
    collection: 'iscsi.global',
  });
  const initiators = await api.list(initiatorsSchema, 'iscsi.initiator');
  const portals = await api.list(portalSchema, 'iscsi.portal');
  const namesIn = (id: number | null | undefined): string[] =>
    (initiators.find((group) => group.id === id)?.initiators ?? [])
      .filter((name) => name !== 'ALL')
      .map((name) => name.toLowerCase());
  const addressesOf = (id: number): string[] =>
    (portals.find((portal) => portal.id === id)?.listen ?? []).map(({ ip, port = listen_port }) => {
      if (ip === '0.0.0.0' || ip === '::') return `${new URL(url).hostname}:${port}`;
      return `${isIPv6(ip) ? `[${ip}]` : ip}:${port}`;
    });

  const targets = (await api.list(targetSchema, 'iscsi.target')).flatMap(({ id, name, groups }) => {
    const ours = groups.filter(
      ({ initiator }) => namesIn(initiator).length === 0 || namesIn(initiator).includes(host),
    );
    const addresses = [...new Set(ours.flatMap(({ portal }) => addressesOf(portal)))];
    if (addresses.length === 0) return [];
    const iqn = /^(iqn|naa|eui)\./.test(name) ? name : `${basename}:${name}`;
    const lists = groups.map(({ initiator }) => namesIn(initiator));
    const named = lists.some((names) => names.length === 0) ? 0 : new Set(lists.flat()).size;
    return { id, iqn, portals: addresses, named };
  });
  const [best, ...others] = targets.sort(
    (a, b) =>
      Number(a.named === 0) - Number(b.named === 0) ||
      (isShared ? b.named - a.named : a.named - b.named) ||
      a.id - b.id,
  );
  if (!best) throw new Error(`${label} has no iSCSI target that admits ${host}; add one on the array`);
  return [best, ...others];
}
