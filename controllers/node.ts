import { release } from 'node:os';
import { type ActiveCondition, conditionsFor } from '../crds/conditions.js';
import { FEATURES } from '../crds/features.js';
import { membershipKind } from '../crds/membership.js';
import { type Node, nodeKind } from '../crds/node.js';
import type { Identity } from '../src/cluster/membership/identity.js';
import { identityChanges } from '../src/cluster/membership/identity-changes.js';
import { isWorking, memberOf } from '../src/cluster/membership/members.js';
import { MEMBERSHIP_KEY } from '../src/cluster/membership/store.js';
import { describeLostAddress, hasLostAddress } from '../src/cluster/peers/ports.js';
import { expiryOf } from '../src/cluster/pki/renewal.js';
import { declaredServers } from '../src/dns/servers.js';
import { bootId } from '../src/host/system/procfs.js';
import { again, type Controller, done, type Outcome, type Pass } from '../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../src/runtime/eval-context-reader.js';
import { newObject, objectKey } from '../src/store/objects.js';
import { isOwnAddress } from '../src/util/ip/own-addresses.js';
import { VERSION } from '../src/version.js';

/** How often to look whether an address of `cluster.dns` has come or gone, or the node's own is back. */
const ADDRESS_CHECK_MS = 2000;
const OWN_ADDRESS_CHECK_MS = 10_000;

function conditionOf({ orders }: Node): ActiveCondition {
  if (orders?.drained)
    return { phase: 'held', reason: 'Drained', message: 'Drained: nothing runs here until `node unfreeze`.' };
  if (orders?.frozen)
    return {
      phase: 'held',
      reason: 'Frozen',
      message: 'Frozen: nothing moves here or is repaired until `node unfreeze`.',
    };
  return { phase: 'ready', reason: 'Running', message: 'The daemon is running.' };
}

/** Registers this node, and keeps its status current. While it is away, the leader speaks for it. */
export class NodeController implements Controller {
  readonly name = 'node';
  readonly kind = nodeKind;
  readonly reads = [membershipKind, ...EVAL_CONTEXT_KINDS];
  readonly writes = [{ kind: nodeKind, part: 'status' }] as const;
  readonly passTimeoutMs = 60_000;
  private readonly nodename: string;

  #unsubscribe: (() => void) | undefined;

  /** A lone node has no `identity`. */
  constructor(
    private readonly evalContexts: EvalContextReader,
    private readonly identity?: Identity,
  ) {
    this.nodename = evalContexts.local.nodename;
  }

  start(wake: (key: string) => void): void {
    wake(this.keyFor());
    this.#unsubscribe = identityChanges.add(() => wake(this.keyFor()));
  }

  stop(): void {
    this.#unsubscribe?.();
  }

  keyFor(): string {
    return objectKey({ name: this.nodename });
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const membership = pass.get(membershipKind, MEMBERSHIP_KEY)?.spec;
    if (membership && !isWorking(memberOf(membership, this.nodename))) return done;
    const node = pass.get(nodeKind, key);
    if (!node) {
      await pass.write(newObject(nodeKind, { name: this.nodename }, {}));
      return done;
    }
    if (node.status?.bootId && node.status.bootId !== bootId()) {
      pass.record(node, { type: 'Normal', reason: 'Rebooted', message: 'The host has rebooted.' });
    }
    const member = memberOf(membership, this.nodename);
    const condition: ActiveCondition =
      member && (await hasLostAddress(member))
        ? {
            phase: 'stalled',
            reason: 'AddressLost',
            message: `${describeLostAddress(this.nodename, member)}.`,
          }
        : conditionOf(node);
    const servers = declaredServers(this.evalContexts.read(pass));
    const held = servers.filter((address) => isOwnAddress(address));
    await pass.writeStatus(node, {
      observedGeneration: node.metadata.generation,
      conditions: conditionsFor(condition, node.status?.conditions, new Date()),
      message: condition.message,
      version: VERSION,
      features: [...FEATURES],
      kernel: release(),
      bootId: bootId(),
      dnsAddresses: held.length > 0 ? held : undefined,
      certificateExpiresAt: this.identity && expiryOf(this.identity.certificate),
      authorityExpiresAt: this.identity && expiryOf(this.identity.ca),
    });
    if (servers.length > 0 || condition.reason === 'AddressLost') return again(ADDRESS_CHECK_MS);
    return member ? again(OWN_ADDRESS_CHECK_MS) : done;
  }
}
