import { release } from 'node:os';
import { conditionsFor } from '../crds/conditions.js';
import { nodeKind } from '../crds/node.js';
import { bootId } from '../src/host/procfs.js';
import { type Controller, done, type Outcome, type Pass } from '../src/runtime/controller.js';
import { newObject, objectKey } from '../src/store/objects.js';
import { VERSION } from '../src/version.js';

/** Registers this node, and keeps its status current. */
export class NodeController implements Controller {
  readonly name = 'node';
  readonly kind = nodeKind;
  readonly reads = [];
  readonly writes = [{ kind: nodeKind, part: 'status' }] as const;
  readonly passTimeoutMs = 60_000;

  constructor(private readonly nodename: string) {}

  start(wake: (key: string) => void): void {
    wake(objectKey({ name: this.nodename }));
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    if (key !== objectKey({ name: this.nodename })) return done;
    const node = pass.get(nodeKind, key);
    if (!node) {
      await pass.write(newObject(nodeKind, { name: this.nodename }, {}));
      return done;
    }
    if (node.status && node.status.bootId !== bootId()) {
      pass.record(node, { type: 'Normal', reason: 'Rebooted', message: 'The host has rebooted.' });
    }
    const verdict = { phase: 'ready', reason: 'Running', message: 'The daemon is running.' } as const;
    await pass.writeStatus(node, {
      observedGeneration: node.metadata.generation,
      conditions: conditionsFor(verdict, node.status?.conditions, new Date()),
      message: verdict.message,
      version: VERSION,
      kernel: release(),
      bootId: bootId(),
    });
    return done;
  }
}
