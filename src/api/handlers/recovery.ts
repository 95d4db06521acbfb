import { nodeKind } from '../../../crds/node.js';
import { expiryOf, renewCertificate } from '../../cluster/pki/renewal.js';
import { invalid } from '../../errors.js';
import { RecoveryServiceDefinition, RestoreOptions } from '../../gen/kedge/v1/recovery_service.js';
import { type ApiContext, clusterOf } from '../../operations/context.js';
import { restore } from '../../operations/restore.js';
import { rotate, statusOfRotation } from '../../operations/rotate.js';
import { assertRestorable, takeBackup } from '../../recovery/backup.js';
import { decodeBackup, encodeBackup } from '../../recovery/backup-file.js';
import { isRotatedKey, readRotation } from '../../rotation/record.js';
import { inPieces, joinPieces } from '../../wire/backup-envelope.js';
import type { Handlers } from '../server.js';

export function recoveryService(api: ApiContext): Handlers<RecoveryServiceDefinition> {
  const node = api.evalContext().nodename;
  const audit = (reason: string, message: string): void =>
    api.events.record(
      { kind: nodeKind.name, metadata: { name: node } },
      { type: 'Normal', reason, message },
      api.caller.name,
    );
  return {
    async *backup({ passphrase }) {
      const backup = await takeBackup(api.store, api.vault, { node, isClustered: api.cluster !== undefined });
      const file = await encodeBackup(backup, passphrase);
      audit('BackedUp', `A backup was taken at revision ${backup.revision}.`);
      for (const data of inPieces(file)) yield { data };
    },

    async restore(requests, { signal }) {
      let first: RestoreOptions | undefined;
      const file = await joinPieces(requests, ({ options, data }) => {
        first ??= options ?? RestoreOptions.create();
        return data;
      });
      const options = first ?? RestoreOptions.create();
      const backup = await decodeBackup(file, options.passphrase);
      assertRestorable(backup);
      return api.edits.add(() => restore(api, backup, options, signal));
    },

    async renewCertificate(request, { signal }) {
      const { identity, peers } = clusterOf(api);
      if (request.node && request.node !== node)
        return peers
          .stubs(request.node, RecoveryServiceDefinition, api.caller)
          .renewCertificate({}, { signal });
      await renewCertificate({ paths: api.host.paths, identity }, api.keys);
      const expiresAt = expiryOf(identity.certificate);
      audit('Renewed', `Its certificate was renewed, and lasts until ${expiresAt}.`);
      return { node, expiresAt };
    },

    async rotate({ key }, { signal }) {
      if (!isRotatedKey(key)) throw invalid('the key must be secrets-key or peer-ca');
      const { rotation, wasUnderWay } = await api.edits.add(() => rotate(api, key, signal));
      return { rotation: statusOfRotation(api, rotation), wasUnderWay };
    },

    async describeRotation() {
      const { rotation } = await readRotation(api.store);
      return { rotation: rotation && statusOfRotation(api, rotation) };
    },
  };
}
