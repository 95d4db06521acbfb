import { splitOnSpace } from './words.js';

// What OpenSVC has and Kedge does not. Naming these tells a user "not supported" instead of "typo".

const UNSUPPORTED_KEYWORDS = new Set(
  splitOnSpace(`
    hard_affinity hard_anti_affinity soft_affinity soft_anti_affinity affinity anti_affinity
    stonith scale scaler_slave constraints monitor_on
    access pool size devices_from stat_timeout sync_timeout sync_schedule sync_max_delay
    resinfo_schedule comp_schedule push_schedule scsireserv prkey no_preempt_abort
    netns signal install configs secrets
    parents children priority monitor_action pre_monitor_action create_pg
    status_schedule monitor_schedule run_schedule configs_environment secrets_environment
    pg_cpus pg_mems pg_cpu_shares pg_cpu_quota pg_mem_limit pg_vmem_limit pg_mem_oom_control
    pg_mem_swappiness pg_blkio_weight
  `),
);

export function isUnsupportedKeyword(name: string): boolean {
  return UNSUPPORTED_KEYWORDS.has(name);
}
