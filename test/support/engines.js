import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { readProcess, signalProcess } from '../../src/host/system/procfs.js';
import { findTool } from '../../src/host/system/tools.js';
import { LAB_NEEDS } from './lab.js';
import { launch, succeed } from './sandbox.js';
import { until } from './until.js';

// Container engines and a registry inside a lab node. Call `prepareForContainers` before the node's daemon starts.

export const DOCKER_NEEDS = [...LAB_NEEDS, 'dockerd', 'docker', 'busybox'];
export const PODMAN_NEEDS = [...LAB_NEEDS, 'podman', 'crun', 'catatonit', 'busybox'];
export const REGISTRY_NEEDS = ['docker-registry', 'htpasswd'];

/** On each node's own loopback, so that no name can lead to a public registry. */
export const REGISTRY = '127.0.0.1:5000';
/** Busybox, which `startDocker` and `preparePodman` load. With no command it sleeps, like a pause image. */
export const IMAGE = `${REGISTRY}/busybox:1`;
export const LOGIN = { username: 'lab', password: 'registry-password' };

const CGROUPS = '/sys/fs/cgroup';
const PRIVATE_FOLDERS = ['/etc/docker', '/var/lib/containers', '/var/lib/cni'];

function removeCgroup(folder) {
  if (!existsSync(folder)) return;
  for (const entry of readdirSync(folder, { withFileTypes: true }))
    if (entry.isDirectory()) removeCgroup(join(folder, entry.name));
  rmdirSync(folder);
}

/** Gives the node groups below the test's own as its whole cgroup tree. Returns the script that mounts them. */
function privateCgroups(node, atEnd) {
  const name = `${basename(node.lab.folder)}-${node.name}`;
  const groups = [...readFileSync('/proc/self/cgroup', 'utf8').matchAll(/^\d+:([^:\n]+):(.*)$/gm)].map(
    ([, controllers, own]) => {
      const point = join(CGROUPS, controllers.replace('name=', ''));
      return { controllers, point, below: join(own, name), folder: join(point, own, name) };
    },
  );
  const init = readProcess(Number(node.init));
  atEnd(async () => {
    // Containers do not carry the sandbox's variable, but they end with the node.
    signalProcess(init, 'SIGKILL');
    await until(() => groups.map(({ folder }) => removeCgroup(folder)));
  });
  if (groups.length === 0) return `mount -t cgroup2 cgroup ${CGROUPS}`;
  const mounts = groups.map(({ controllers, point, below, folder }) => {
    mkdirSync(folder, { recursive: true });
    for (const file of controllers.includes('cpuset') ? ['cpuset.cpus', 'cpuset.mems'] : [])
      writeFileSync(join(folder, file), readFileSync(join(folder, '..', file)));
    return `mount -t cgroup -o ${controllers.replace('name=', 'none,name=')} cgroup /run/whole
      mkdir ${point}; mount --bind /run/whole${below} ${point}; umount /run/whole`;
  });
  return [`mkdir /run/whole; mount -t tmpfs cgroups ${CGROUPS}`, ...mounts].join('\n');
}

/** Keeps the engines, and Kedge's search for them, inside the node. Call it again after each `powerOn`. */
export const prepareForContainers = (node) => confineEngines(node, onTestFinished);

/** The same outside a test. `atEnd` takes the way to clean up. */
export async function confineEngines(node, atEnd) {
  Object.assign(node.env, {
    DOCKER_HOST: `unix://${node.path('docker.sock')}`,
    DOCKER_CONFIG: node.path('docker-config'),
    REGISTRY_AUTH_FILE: node.path('podman-auth.json'),
    CONTAINER_HOST: undefined,
    CONTAINERS_CONF: node.write(
      'containers.conf',
      '[containers]\ndefault_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]\nlog_driver = "k8s-file"\n' +
        '[engine]\ncgroup_manager = "cgroupfs"\nevents_logger = "file"\n',
    ),
    CONTAINERS_REGISTRIES_CONF: node.write(
      'registries.conf',
      `[[registry]]\nlocation = "${REGISTRY}"\ninsecure = true\n`,
    ),
  });
  // The host's cgroups lie hidden below the node's /sys, where runc would still find them in the mount table.
  await node.sh(`umount /sys; umount -R ${CGROUPS}; mount -t sysfs sys /sys
    mount -t tmpfs run /run; mount -t tmpfs shm /dev/shm
    ${privateCgroups(node, atEnd)}
    for p in ${PRIVATE_FOLDERS.join(' ')}; do mkdir -p $p ${node.folder}$p; mount --bind ${node.folder}$p $p; done
    mount --make-rshared /`);
}

/** The archive of a root filesystem, made once for each lab. */
function busyboxArchive({ lab }) {
  const script = `mkdir -p image/bin image/etc image/tmp; cp ${findTool('busybox')} image/bin
    for library in $(ldd image/bin/busybox 2>/dev/null | grep -o '/[^ ]*'); do cp --parents $library image; done
    for name in $(busybox --list | grep -vx busybox); do ln -s busybox image/bin/$name; done
    echo root:x:0:0::/:/bin/sh >image/etc/passwd; echo root:x:0: >image/etc/group
    chmod 1777 image/tmp; tar -C image -cf busybox.tar .`;
  if (!lab.exists('busybox.tar')) execFileSync('sh', ['-ec', script], { cwd: lab.folder });
  return lab.path('busybox.tar');
}

/** An engine's own command line, inside the node. */
function clientOf(node, program) {
  return async (...args) => (await succeed([...node.enter, program, ...args], { env: node.env })).trim();
}

const importImage = (client, node) =>
  client('import', '--change', 'CMD ["sleep","1000000"]', busyboxArchive(node), IMAGE);

/** Gives `docker(...args)`, with `docker.signal(name)` for the dockerd. Call it again to restart one that ended. */
export async function startDocker(node, { liveRestore = false } = {}) {
  const options = `--data-root ${node.path('docker')} --exec-root /run/docker --pidfile /run/docker.pid
    -H ${node.env.DOCKER_HOST} --iptables=false --ip-forward=false --bridge=none --live-restore=${liveRestore}`;
  await node.sh('rm -f /run/docker.pid');
  const dockerd = launch([...node.enter, 'dockerd', ...options.split(/\s+/)], { env: node.env });
  const docker = clientOf(node, 'docker');
  await until(() => docker('version')).catch((cause) => {
    throw new Error(`dockerd did not start: ${dockerd.stderr.slice(-2000)}`, { cause });
  });
  if (!(await docker('images', '-q'))) await importImage(docker, node);
  return Object.assign(docker, { signal: (name) => node.sh(`kill -${name} $(cat /run/docker.pid)`) });
}

/** Gives `podman(...args)`. Kedge starts the service itself. */
export async function preparePodman(node) {
  const podman = clientOf(node, 'podman');
  await importImage(podman, node);
  return podman;
}

/** A registry that wants LOGIN. Gives the config.json for that, and `push(engine, name)`, which leaves no local copy. */
export async function startRegistry(node) {
  const { username, password } = LOGIN;
  const users = node.write('htpasswd', await succeed(['htpasswd', '-Bbn', username, password]));
  const settings = {
    version: '0.1',
    storage: { filesystem: { rootdirectory: node.path('registry') } },
    http: { addr: REGISTRY },
    auth: { htpasswd: { realm: 'lab', path: users } },
  };
  // The registry takes every variable named REGISTRY_* for a setting.
  const env = { ...node.env, REGISTRY_AUTH_FILE: undefined };
  launch([...node.enter, 'docker-registry', 'serve', node.write('registry.yml', settings)], { env });
  await until(async () => (await node.sh('ss -ltn')).includes(REGISTRY));
  const auth = Buffer.from(`${username}:${password}`).toString('base64');
  const configJson = JSON.stringify({ auths: { [REGISTRY]: { auth } } });
  node.write('pusher/config.json', configJson);
  return {
    configJson,
    /** `mark` goes into /mark, so that each pushed image is a new one. */
    async push(engine, name, mark = name) {
      const archive = node.path('pushed.tar');
      node.write('mark', `${mark}\n`);
      const login = `DOCKER_CONFIG=${node.path('pusher')} REGISTRY_AUTH_FILE=${node.path('pusher/config.json')}`;
      await node.sh(`cp ${busyboxArchive(node)} ${archive}; tar -rf ${archive} mark
        ${engine} import ${archive} ${REGISTRY}/${name}; ${login} ${engine} push ${REGISTRY}/${name}
        ${engine} rmi ${REGISTRY}/${name}`);
      return `${REGISTRY}/${name}`;
    },
  };
}
