# A slow trigger or stop command, which records that it runs.
# Usage: command.pl FOLDER SERVICE start|stop SECONDS
use strict;
use Time::HiRes qw(clock_gettime CLOCK_MONOTONIC sleep);

my ($folder, $service, $action, $seconds) = @ARGV;
sub now { clock_gettime(CLOCK_MONOTONIC) * 1000 }

open my $records, '>>', "$folder/records.jsonl" or die $!;
my $began_at = now;
for (; now() < $began_at + $seconds * 1000; sleep 0.05) {
  syswrite $records, sprintf qq({"type":"command","service":"%s","action":"%s","node":"%s","run":"%s","at":%.3f}\n),
    $service, $action, $ENV{KEDGE_NODE}, "$$-$began_at", now;
}
