# The process of a failover service. It records that it is alive, and whether another held the service's lock
# when it started, which catches an overlap that is shorter than a tick.
# Usage: workload.pl FOLDER SERVICE VERSION SECONDS-TO-STOP [detached]
use strict;
use Fcntl qw(:flock);
use POSIX qw(setsid);
use Time::HiRes qw(clock_gettime CLOCK_MONOTONIC sleep);

my ($folder, $service, $version, $linger, $detached) = @ARGV;
sub now { clock_gettime(CLOCK_MONOTONIC) * 1000 }

if ($detached) {
  # The work is done in a session of its own, which killing the first process or its group would miss.
  if (fork // die $!) { wait; exit }
  setsid;
}

open my $records, '>>', "$folder/records.jsonl" or die $!;
my $run = sprintf '%s-%d-%d', $ENV{KEDGE_NODE}, $$, now;
sub record {
  syswrite $records, sprintf qq({"type":"%s","service":"%s","node":"%s","run":"%s","version":"%s","at":%.3f}\n),
    $_[0], $service, $ENV{KEDGE_NODE}, $run, $version, now;
}

my $ends_at;
$SIG{TERM} = sub { $ends_at //= now() + $linger * 1000 };
open my $lock, '>>', "$folder/$service.lock" or die $!;
record 'contended' unless flock $lock, LOCK_EX | LOCK_NB;
for (;;) {
  record 'alive';
  exit if $ends_at && now() >= $ends_at;
  sleep 0.05;
}
