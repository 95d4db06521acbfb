import { defineKind, runController, z } from '../../dist/controller.js';

const kind = defineKind({ group: 'example.org', kind: 'Widget', spec: z.object({ comment: z.string() }) });
await runController({ kind, reconcile: async () => ({ message: 'It is as declared.' }) });
