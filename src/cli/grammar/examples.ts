import type { Command } from 'commander';

// What `--help` shows under each command, less the leading `kedge`. A test parses every one.

const OF_COMMANDS: Record<string, string[]> = {
  up: ['up manifests/quickstart', "up . --exclude 'drafts/**'"],
  apply: ['apply -f web.yaml --wait', 'apply -f manifests/ --dry-run', 'apply -k production'],
  diff: ['diff -f web.yaml', 'diff -f manifests/ --exit-code', 'diff --source prod --revision next'],
  delete: ['delete svc web --wait', 'delete -f web.yaml'],
  get: [
    'get svc -A',
    'get svc web -o yaml',
    'get svc -l tier=front --watch',
    'get endpoints web',
    'get all',
    'get svc,vol -o wide --sort-by .metadata.creationTimestamp',
    "get svc web -o 'jsonpath={.status.avail}'",
    'get svc -o custom-columns=NAME:.metadata.name,AVAIL:.status.avail',
  ],
  logs: ['logs web -f --tail 20', 'logs svc/web -c app#1 -n demo', 'logs -l tier=front'],
  edit: ['edit svc web', 'edit cfg/site -o json'],
  patch: [
    `patch svc web -p '{"spec":{"orchestrate":"ha"}}'`,
    "patch svc web --type json -p '[{op: remove, path: /spec/nodes}]'",
    'patch cfg/site --patch-file change.yaml',
  ],
  label: ['label svc web tier=front', 'label node n2 site=east --overwrite', 'label svc --all tier-'],
  annotate: ["annotate svc web owner='the web team'", 'annotate svc -l tier=front owner-'],
  scale: ['scale svc web --replicas 3', 'scale svc/web --current-replicas 3 --replicas 2'],
  cordon: ['cordon n2'],
  uncordon: ['uncordon n2', 'uncordon -l site=east'],
  drain: ['drain n2', 'drain n2 --force --timeout 10m'],
  'api-resources': ['api-resources', 'api-resources --namespaced=false -o name'],
  version: ['version', 'version --client -o json'],
  describe: ['describe svc web', 'describe demo/vol/data'],
  wait: ['wait svc web --timeout 1m', 'wait svc web --for delete'],
  top: ['top', 'top nodes', 'top -n demo --sort-by memory --watch'],
  mon: ['mon --watch', "mon --stats -s 'demo/**'"],
  events: ['events --watch', 'events svc web'],
  'rollout status': ['rollout status web', 'rollout status demo/svc/web --wait'],
  'rollout history': ['rollout history web'],
  'rollout undo': ['rollout undo web --wait', 'rollout undo web --to 3'],
  'rollout pause': ['rollout pause web'],
  'rollout resume': ['rollout resume web --wait'],
  dashboard: ['dashboard', 'dashboard --port 8220'],
  doctor: ['doctor', 'doctor --strict -o json'],
  'drbd force': ['drbd force data.root.vol.default --node n2'],
  'drbd discard': ['drbd discard data.root.vol.default --node n1'],
  'pool ls': ['pool ls'],
  'pool status': ['pool status --node n2'],
  'pool volume ls': ['pool volume ls --name default'],
  'pool create volume': ['pool create volume --pool default --name data --size 10g'],
  'network ip ls': ['network ip ls'],
  'network setup': ['network setup'],
  'network ls': ['network ls'],
  'network status': ['network status --name default'],
  sync: ['sync prod --wait'],
  'notifier test': ['notifier test oncall'],
  seal: ['seal -f secret.yaml', 'seal --print-key'],
  validate: ['validate -f manifests/', 'validate -f web.conf --strict'],
  convert: [
    'convert -f web.conf -o yaml',
    'convert -k production',
    'convert -f manifests/ -o ini --out-dir etc',
  ],
  'import compose': [
    'import compose | kedge apply --wait -f -',
    'import compose compose.yaml --redact > stack.yaml',
  ],
  explain: [
    'explain',
    'explain app.simple',
    'explain ip.host.netmask',
    'explain gitsource.spec.url',
    'explain svc.status --recursive',
  ],
  completion: ['completion bash > /etc/bash_completion.d/kedge', 'completion fish | source'],
  'daemon start': ['daemon start', 'daemon start --metrics-listen 127.0.0.1:9220'],
  'daemon run': ['daemon run --listen 0.0.0.0:1217'],
  'daemon stop': ['daemon stop'],
  'daemon restart': ['daemon restart'],
  'daemon shutdown': ['daemon shutdown'],
  'daemon install': ['daemon install', 'daemon install --metrics-listen 127.0.0.1:9220 --print'],
  'daemon status': ['daemon status'],
  'daemon running': ['daemon running'],
  'daemon events': ['daemon events --duration 1m'],
  'daemon hb status': ['daemon hb status'],
  'daemon dns dump': ['daemon dns dump'],
  backup: ['backup kedge.bak --passphrase-file passphrase.txt'],
  restore: ['restore kedge.bak --dry-run', 'restore kedge.bak --overwrite'],
  'token create': ['token create deployer --duration 7d'],
  'token list': ['token list'],
  'token revoke': ['token revoke 3f2a9c1d5e7b'],
  'certificate create': ['certificate create deployer --out-dir keys'],
  'certificate list': ['certificate list'],
  'certificate revoke': ['certificate revoke 3f2a9c1d5e7b'],
  ca: ['ca > ca.crt'],
  whoami: ['whoami'],
  'context add': ['context add prod --server n1:1217 --ca ca.crt --token-file token.txt'],
  'context use': ['context use prod', 'context use local'],
  'context remove': ['context remove prod'],
  'context list': ['context list'],
  'context current': ['context current'],
};

const OF_ACTIONS: Record<string, string[]> = {
  ls: ["'demo/**' ls", 'svc ls --status down'],
  status: ['web status --refresh'],
  schedule: ['web schedule'],
  instances: ['svc instances --node n2'],
  resources: ['web resources --rid app'],
  devices: ['db devices'],
  frozen: ['web frozen'],
  validate: ['web validate'],
  doc: ['web doc --kw app#1.start'],
  mon: ["'web*' mon --watch"],
  logs: ['web logs --follow', 'web logs --rid app#1 -n 20 --node n2'],
  runs: ['web runs', 'web runs last --rid task#backup', 'web runs 3f2a9c1e'],
  enter: ['web enter', 'web enter --rid container#1 -- ls /'],
  start: ['web start --wait', 'web start --local --rid app#1'],
  stop: ['web stop --wait'],
  restart: ['web restart --rid app#1 --wait'],
  provision: ['web provision --wait'],
  unprovision: ['web unprovision --wait'],
  purge: ['web purge --wait'],
  freeze: ['web freeze'],
  unfreeze: ['web unfreeze'],
  clear: ['web clear'],
  abort: ['web abort'],
  switch: ['web switch --node n2 --wait'],
  takeover: ['web takeover --wait'],
  giveback: ['web giveback --wait'],
  drain: ['node drain --wait'],
  'confirm-down': ['node confirm-down --node n1'],
  run: ['web run --rid task#backup --local'],
  sync: ['db sync nodes', 'db sync full --rid sync#1'],
  scale: ['web scale --to 4'],
  delete: ['web delete --wait', 'web delete --rid app#2'],
  create: ['web create --config web.conf', 'cfg/site create'],
  deploy: ['demo/svc/web deploy --config web.conf --env port=8080'],
  set: ['web set --kw orchestrate=ha --kw nodes+=n3'],
  unset: ['web unset --kw app#1.restart'],
  get: ['web get --kw nodes'],
  eval: ['web eval --kw ip#1.dev --impersonate n2'],
  config: ['web config --eval'],
  edit: ['web edit', 'cfg/site edit --key nginx.conf'],
  enable: ['web enable --rid app#2'],
  disable: ['web disable --rid app#2'],
  add: ['cfg/site add --key nginx.conf --from nginx.conf', 'sec/db add --from-env-file .env'],
  change: ['sec/db change --key password --from -'],
  append: ['cfg/site append --key hosts --from more-hosts'],
  rename: ['cfg/site rename --key nginx.conf --to default.conf'],
  remove: ['cfg/site remove --key nginx.conf'],
  decode: ['sec/db decode --key password'],
  keys: ['cfg/site keys'],
};

/** Those of `cluster` and `node` that no other object has, or that read differently. */
const OF_SETTINGS: Record<string, string[]> = {
  'cluster init': ['cluster init --address 10.0.0.1'],
  'cluster token': ['cluster token --ttl 10m'],
  'cluster join': ['cluster join TOKEN --address 10.0.0.2', 'cluster join - --address 10.0.0.3 --witness'],
  'cluster leave': ['cluster leave', 'cluster leave n3'],
  'cluster status': ['cluster status'],
  'cluster readdress': ['cluster readdress --address 10.0.0.13'],
  'cluster recover': ['cluster recover'],
  'cluster renew': ['cluster renew --node n2'],
  'cluster rotate': ['cluster rotate secrets-key', 'cluster rotate peer-ca'],
  'cluster set': ['cluster set --kw cluster.dns+=10.0.0.1'],
  'cluster unset': ['cluster unset --section hb#1'],
  'cluster get': ['cluster get --kw cluster.name'],
  'cluster eval': ['cluster eval --kw cluster.name'],
  'cluster config': ['cluster config'],
  'cluster edit': ['cluster edit'],
  'cluster validate': ['cluster validate'],
  'cluster doc': ['cluster doc --kw cluster.deadtime'],
  'cluster ls': ['cluster ls'],
  'cluster freeze': ['cluster freeze'],
  'cluster unfreeze': ['cluster unfreeze'],
  'node set': ['node set --kw labels.site=east --node n2'],
  'node freeze': ['node freeze --node n2'],
  'node unfreeze': ['node unfreeze --node n2'],
  'node power-status': ['node power-status', 'node power-status --node n1'],
  'node logs': ['node logs -n 20 --follow'],
  'node events': ['node events --duration 1m'],
  'node drivers': ['node drivers'],
  'node version': ['node version --node n2'],
  'node fence': ['node fence --node n1'],
};

/** Gives a command the first example of each of its subcommands, and each of those its own. */
function attach(command: Command, path: string[], lookUp: (path: string) => string[] | undefined): string[] {
  const below = command.commands.flatMap((one) => attach(one, [...path, one.name()], lookUp).slice(0, 1));
  const examples = lookUp(path.join(' ')) ?? below;
  if (examples.length > 0)
    command.addHelpText('after', `\nExamples:\n${examples.map((line) => `  kedge ${line}`).join('\n')}`);
  return examples;
}

export function addExamples(program: Command): void {
  const first = ['up manifests/quickstart', 'apply -f web.yaml --wait', 'web logs -f', 'mon', 'doctor'];
  attach(program, [], (path) => (path === '' ? first : OF_COMMANDS[path]));
}

export function addObjectExamples(program: Command, word: string): void {
  const isSettings = word === 'cluster' || word === 'node';
  const first = isSettings
    ? Object.keys(OF_SETTINGS)
        .flatMap((path) => (path.startsWith(word) ? (OF_SETTINGS[path]?.[0] ?? []) : []))
        .slice(0, 4)
    : ['web status', 'web switch --wait', "'demo/**' ls"];
  attach(program, [], (action) =>
    action === '' ? first : (OF_SETTINGS[`${word} ${action}`] ?? OF_ACTIONS[action]),
  );
}
