import {
  absolutePath,
  boolean,
  expected,
  list,
  listOf,
  oneOf,
  shellWords,
  string,
  timeLimit,
  tristate,
} from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import type { Resource } from '../driver.js';
import { processKeywords } from '../process-keywords.js';
import { imageName } from './image.js';
import { containerName, runArgs } from './run-args.js';
import { device } from './run-values.js';

const MOUNT_OPTION = /^(ro|rw|z|Z|r?(shared|slave|private))$/;

export const isSibling = (mode: string): boolean => /^container#./.test(mode);

function namespaceOf(...modes: string[]): KeywordType<string> {
  return {
    name: 'namespace',
    parse(text) {
      if (modes.includes(text) || isSibling(text)) return text;
      throw expected(`${modes.join(', ')} or a container such as container#0`, text);
    },
  };
}

const mounts = listOf(
  'SOURCE:/path words',
  (word) => {
    const [, source, target, listed] = /^([^:]+):(\/[^:]*)(?::([^:]+))?$/.exec(word) ?? [];
    if (!source || !target)
      throw expected('VOLUME[/path]:/path[:options] or /host/path:/path[:options]', word);
    const options = listed?.split(',') ?? [];
    const unknown = options.find((option) => !MOUNT_OPTION.test(option));
    if (unknown !== undefined) throw expected('ro, rw, z, Z or a propagation such as rslave', unknown);
    return { source, target, options };
  },
  shellWords,
);

/** What containers and container tasks have in common. */
export const containerKeywords = {
  image: {
    type: imageName,
    required: true,
    aliases: ['run_image'],
    example: 'busybox:1.36',
    text: 'The image to run.',
  },
  image_pull_policy: {
    type: oneOf('once', 'always'),
    default: 'once',
    live: true,
    text: '`once` pulls an image that the node lacks. `always` pulls at each start, which fails if the pull does.',
  },
  pull_timeout: {
    type: timeLimit,
    default: '2m',
    live: true,
    text: "How long a pull may take. It comes on top of the action's own timeout.",
  },
  registry_creds: {
    type: string,
    dataUses: (name: string) => [{ kind: 'sec' as const, name, key: 'config.json' }],
    live: true,
    text: "A Secret of the namespace whose key `config.json` has the registry's login. Unset, the daemon's own `~/.docker/config.json` is used.",
  },
  name: {
    type: containerName,
    inherit: 'never',
    text: "The engine's name for it. Unset, it is like `demo..web.container.1`, or `web.container.1` in the root namespace.",
  },
  hostname: { type: string, inherit: 'never', text: 'Its host name. Unset, the engine makes one up.' },
  entrypoint: { type: shellWords, example: '/bin/sh', text: "The program, in place of the image's." },
  command: {
    type: shellWords,
    inherit: 'never',
    aliases: ['run_command'],
    text: "The command, or the entrypoint's arguments, in place of the image's. No shell reads it.",
  },
  run_args: {
    type: runArgs,
    example: '--cap-add NET_ADMIN --ulimit nofile=4096',
    text: 'Flags of `docker run`. A keyword that is set wins over its flag, and a flag that is not supported is an error.',
  },
  cwd: { type: absolutePath, text: "The working directory inside it. Unset, it is the image's." },
  user: { type: string, example: '1000:1000', text: 'The `USER` or `USER:GROUP` inside it.' },
  environment: { ...processKeywords.environment, text: "Variables to add to the image's." },
  configs_environment: processKeywords.configs_environment,
  secrets_environment: processKeywords.secrets_environment,
  volume_mounts: {
    type: mounts,
    example: 'data/www:/srv:ro volume#1:/data /etc/ssl:/etc/ssl:ro',
    text: "What to mount. A source is a host path, or a volume's name or a resource's id with an optional path below it.",
  },
  devices: {
    type: listOf('SOURCE:/path words', device, shellWords),
    example: 'raw:/dev/xvda /dev/fuse',
    text: "Devices to give it. A source is a host path, a volume's name or a resource's id.",
  },
  netns: {
    type: namespaceOf('none', 'host'),
    aliases: ['net'],
    example: 'container#0',
    text: '`host`, a container whose network to share, or `none` for an empty one of its own. Unset, it is `none`, unless `run_args` names a network or publishes a port.',
  },
  pidns: {
    type: namespaceOf('host'),
    text: '`host`, or a container whose processes to share. Unset, it has its own.',
  },
  ipcns: {
    type: namespaceOf('none', 'private', 'shareable', 'host'),
    text: "`none`, `private`, `shareable`, `host`, or a container that is `shareable`. Unset, it is the engine's default.",
  },
  utsns: { type: oneOf('host'), text: "`host` shares the host's name." },
  userns: {
    type: namespaceOf('host'),
    text: "`host` turns off the engine's mapping of users. Podman can also share that of a container.",
  },
  dns_search: {
    type: list,
    text: "The domains to search, in place of the cluster's, for a container with a network of its own.",
  },
  sysctl: {
    type: processKeywords.environment.type,
    example: 'net.ipv4.ip_forward=1',
    text: 'Kernel settings for its namespaces.',
  },
  init: { type: boolean, default: 'true', text: 'Run an init that forwards signals and reaps processes.' },
  privileged: { type: boolean, default: 'false', text: 'Give it every capability and device.' },
  read_only: { type: tristate, text: 'Mount its root filesystem read-only.' },
  interactive: { type: boolean, default: 'false', text: 'Keep its input open, as a shell needs.' },
  tty: { type: boolean, default: 'false', text: 'Give it a terminal.' },
  guest_os: {
    type: { ...oneOf('unix', 'windows'), unsupported: (text) => (text === 'windows' ? text : undefined) },
    default: 'unix',
    aliases: ['guestos'],
    live: true,
    text: 'Only `unix` is supported.',
  },
} as const satisfies Keywords;

export type Contained = Resource<typeof containerKeywords>;
