import { main } from '../src/cli/main.js';

void main(process.argv, {
  loadCatalog: async () => (await import('./catalog.js')).catalog,
  startDaemon: async (options) => (await import('./daemon.js')).startKedgeDaemon(options),
});
