import { credentialKind, userKind } from '../crds/user.js';
import { again, type Controller, done, type Outcome, type Pass } from '../src/runtime/controller.js';
import { markedForDeletion, objectKey } from '../src/store/objects.js';

/** Removes the records of credentials that can no longer be used. The gate refuses those by itself. */
export class CredentialController implements Controller {
  readonly name = 'credential';
  readonly kind = credentialKind;
  readonly reads = [userKind];
  readonly writes = [];
  readonly passTimeoutMs = 60_000;

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const credential = pass.get(credentialKind, key);
    if (!credential) return done;
    const { user, userUid, expiresAt } = credential.spec;
    const leftMs = Date.parse(expiresAt) - Date.now();
    if (leftMs > 0 && pass.get(userKind, objectKey({ name: user }))?.metadata.uid === userUid)
      return again(leftMs);
    await pass.write(markedForDeletion(credential));
    return done;
  }
}
