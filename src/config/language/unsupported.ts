import { splitOnSpace } from './words.js';

// What OpenSVC has and Kedge does not. Naming these tells a user "not supported" instead of "typo".

const UNSUPPORTED_KEYWORDS = new Set(
  splitOnSpace(`
    constraints
    access pool size devices_from mkblk_opt status_schedule stat_timeout
    resinfo_schedule comp_schedule push_schedule scsireserv prkey no_preempt_abort
    vg snap_size create_options mkfs_opt promote_rw
    netns osvc_root_path access pool sync_timeout
    quorum split_action ready_period rejoin_grace_period maintenance_grace_period ca cert uuid
  `),
);

export function isUnsupportedKeyword(name: string): boolean {
  return UNSUPPORTED_KEYWORDS.has(name);
}
