# yaml-language-server: $schema=../../crds/json/kedge.json
# A folder on a volume, archived every night. Needs no root. Set `archives` to a folder on another disk, and:
#
#   kedge apply --wait -f files.yaml
#   kedge files run --rid task#backup                               # now, as well as by the schedule
#   kedge files run --rid task#restore --confirm [--env FROM=NAME]  # the newest archive, or that one
apiVersion: kedge/v1
kind: Service
metadata: { name: files }
spec:
  env:
    archives: "{var}/archives/{name}"
    # A random moment in the window, so that a run that was missed at its start is still made.
    schedule: ~01:00-05:00
    keep: 7
  resources:
    volume#1: { size: 1g, directories: current }
    fs#1: { type: directory, path: "{env.archives}", perm: "0700", unprovision: false }

    # An archive gets its name once it is whole, and only then are older ones removed. The lock keeps the tasks apart.
    task#backup:
      schedule: "{env.schedule}"
      check: last_run_warn
      timeout: 2h
      command: |
        set -e
        cd "{env.archives}"
        exec 9> .lock; flock 9
        archive=$(date -u +%Y%m%dT%H%M%S.%3NZ).tar.gz
        tar -czf .partial -C "{volume#1.mnt}/current" .
        sync .partial
        mv .partial "$archive"
        sync .
        ls *.tar.gz | head -n -{env.keep} | xargs -r rm
        echo "wrote $archive"

    # It unpacks beside the files, so a damaged archive changes nothing. What it replaces is kept as `replaced`.
    task#restore:
      confirmation: true
      command: |
        set -e
        cd "{env.archives}"
        exec 9> .lock; flock 9
        archive=$(realpath -e "${FROM:-$(ls *.tar.gz | tail -n 1)}")
        cd "{volume#1.mnt}"
        rm -rf restoring; mkdir restoring
        tar -xpzf "$archive" -C restoring
        rm -rf replaced
        mv -T current replaced
        mv -T restoring current
        echo "restored $archive"
