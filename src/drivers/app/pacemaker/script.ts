// The one program behind each of Pacemaker's commands. It is shell, as an agent may call it twenty times in an action.

/** Those that it answers, and then those that must not reach a real Pacemaker. */
export const COMMANDS = [
  ...['crm_attribute', 'crm_master', 'attrd_updater', 'crm_mon', 'crm_node', 'crm_resource', 'cibadmin'],
  ...['crm', 'crmadmin', 'crm_failcount', 'crm_shadow', 'crm_simulate', 'crm_standby', 'crm_ticket'],
  ...['pcs', 'stonith_admin'],
];

/** Its variables come from `environment.ts`, and its folders are those of `attributes.ts`. */
export const SCRIPT = `#!/bin/sh
tool=\${0##*/} call="\${0##*/} $*" self=$OCF_RESKEY_CRM_meta_on_node id=$OCF_RESOURCE_INSTANCE
NO_SUCH_OBJECT=105 NOT_IMPLEMENTED=3
umask 022

refuse() {
  echo "Kedge does not answer: $call" >&2
  [ -s "$KEDGE_CRM_REFUSAL" ] || printf '%s' "$call" >"$KEDGE_CRM_REFUSAL"
  # The agent might wait for the answer for ever, or act without it. What takes it down is left to finish.
  case $OCF_RESKEY_CRM_meta_name in start | promote | notify) kill -KILL "$KEDGE_CRM_AGENT" ;; esac
  exit $NOT_IMPLEMENTED
}

published() {
  printf '%s\\n' "$KEDGE_CRM_PROPERTIES" | {
    while IFS= read -r line; do
      case $line in "$name="*) printf '%s' "\${line#*=}"; exit 0 ;; esac
    done
    exit 1
  }
}

attribute() {
  case $name in '' | .* | *[!A-Za-z0-9_.:#@-]*) refuse ;; esac
  case $node in .* | */*) refuse ;; esac
  case $value in *'
'*) refuse ;; esac
  if [ "$scope" = crm_config ]; then file=$KEDGE_CRM_BOOT/properties/$name
  elif [ "\${node:-$self}" != "$self" ]; then
    [ "$name" = "master-$id" ] || refuse
    file=$KEDGE_CRM_BOOT/scores/$node
  elif [ "$scope" = nodes ]; then file=$KEDGE_CRM_FOREVER/$name
  else file=$KEDGE_CRM_BOOT/status/$name
  fi
  case $verb in
    update) printf '%s' "$value" >"\${file%/*}/.$$" && mv -f "\${file%/*}/.$$" "$file"; exit ;;
    delete) rm -f "$file"; exit ;;
  esac
  value=$(cat "$file" 2>/dev/null) || { [ "$scope" = crm_config ] && value=$(published); } ||
    { [ -n "\${default+set}" ] && value=$default; } || exit $NO_SUCH_OBJECT
}

crm_attribute() {
  unset verb name node value scope quiet default
  [ "$tool" = crm_master ] && name=master-$id usual=status || usual=
  while :; do
    case $1 in
      -G | --query | --get-value) verb=query ;;
      -D | --delete | --delete-attr) verb=delete ;;
      -v | --update | --attr-value) verb=update value=$2; shift ;;
      -n | --name | --attr-name) name=$2; shift ;;
      -N | -U | --node | --uname) node=$2; shift ;;
      -d | --default) default=$2; shift ;;
      -q | -Q | --quiet) quiet=yes ;;
      -p | --promotion) name=master-$id usual=status ;;
      -s | --set-name) shift ;;
      -l | --lifetime | -t | --type)
        case $2 in
          reboot | status) scope=status ;;
          forever | nodes) scope=nodes ;;
          crm_config) scope=$2 ;;
          *) refuse ;;
        esac
        shift ;;
      --) break ;;
    esac
    shift
  done
  [ -n "$node" ] && : "\${usual:=nodes}"
  : "\${scope:=\${usual:-crm_config}}"
  attribute
  if [ -n "$quiet" ]; then printf '%s\\n' "$value"; else printf 'scope=%s  name=%s value=%s\\n' "$scope" "$name" "$value"; fi
}

attrd_updater() {
  unset verb name node value default
  scope=status
  while :; do
    case $1 in
      -Q | --query) verb=query ;;
      -D | --delete) verb=delete ;;
      -U | -v | --update) verb=update value=$2; shift ;;
      -n | --name) name=$2; shift ;;
      -N | --node) node=$2; shift ;;
      -l | --lifetime | -d | --delay) shift ;;
      --) break ;;
    esac
    shift
  done
  attribute
  printf 'name="%s" host="%s" value="%s"\\n' "$name" "\${node:-$self}" "$value"
}

crm_node() {
  case $1 in
    -n | --name) echo "$self" ;;
    -p | --partition) echo "$KEDGE_CRM_NODES" ;;
    *) refuse ;;
  esac
}

crm_resource() {
  unset verb name resource meta
  while :; do
    case $1 in
      -r | --resource) resource=$2; shift ;;
      -g | --get-parameter) verb=get name=$2; shift ;;
      -m | --meta) meta=yes ;;
      -W | --locate) verb=locate ;;
      --) break ;;
    esac
    shift
  done
  [ "$resource" = "$id" ] || refuse
  case $verb$meta in
    getyes) printenv "OCF_RESKEY_CRM_meta_$(printf '%s' "$name" | tr - _)" || exit $NO_SUCH_OBJECT ;;
    locate)
      for node in $KEDGE_CRM_NODES; do
        [ "$node" = "$KEDGE_CRM_PRIMARY" ] && role=' Master' || role=
        echo "resource $id is running on: $node$role"
      done ;;
    *) refuse ;;
  esac
}

crm_mon() {
  case " $* " in *' -X '* | *' --as-xml '* | *' --output-as xml '*) ;; *) refuse ;; esac
  printf '<pacemaker-result>\\n<nodes>\\n'
  for node in $KEDGE_CRM_NODES; do printf '<node name="%s" online="true"/>\\n' "$node"; done
  printf '</nodes>\\n<resources>\\n'
  for node in $KEDGE_CRM_NODES; do
    [ "$node" = "$KEDGE_CRM_PRIMARY" ] && role=Promoted || role=Unpromoted
    printf '<resource id="%s" role="%s" active="true" orphaned="false" managed="true" failed="false">\\n' "$id" $role
    printf '<node name="%s"/>\\n</resource>\\n' "$node"
  done
  printf '</resources>\\n</pacemaker-result>\\n'
}

# The agents' library reads the whole configuration only to hand it to crm_mon.
cibadmin() {
  [ "$1" != -- ] || refuse
  echo '<cib validate-with="none"><configuration/><status/></cib>'
}

case $tool in
  crm_attribute | crm_master)
    answer=crm_attribute short=GDv:n:N:U:d:qQps:l:t:
    long=query,get-value,delete,delete-attr,update:,attr-value:,name:,attr-name:,node:,uname:,default:,quiet
    long=$long,promotion,set-name:,lifetime:,type: ;;
  attrd_updater) short=QDU:v:n:N:l:d:pq long=query,delete,update:,name:,node:,lifetime:,delay:,private,quiet ;;
  crm_node) short=np long=name,partition ;;
  crm_resource) short=r:g:mW long=resource:,get-parameter:,meta,locate ;;
  crm_mon) short=1Xr long=one-shot,as-xml,output-as:,inactive ;;
  cibadmin) short=Q long=query ;;
  *) refuse ;;
esac
options=$(getopt -q -o "$short" -l "$long" -- "$@") || refuse
eval "set -- $options"
"\${answer:-$tool}" "$@"
`;
