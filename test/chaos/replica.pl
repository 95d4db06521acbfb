# The process of a flex service. It records that it serves. A version that begins with "bad" dies after a second.
# Usage: replica.pl FOLDER SERVICE VERSION
use strict;
use Time::HiRes qw(clock_gettime CLOCK_MONOTONIC sleep);

my ($folder, $service, $version) = @ARGV;
sub now { clock_gettime(CLOCK_MONOTONIC) * 1000 }

open my $records, '>>', "$folder/records.jsonl" or die $!;
my $began_at = now;
until ($version =~ /^bad/ && now() > $began_at + 1000) {
  syswrite $records, sprintf qq({"type":"serving","service":"%s","node":"%s","run":"%s-%d","version":"%s","at":%.3f}\n),
    $service, $ENV{KEDGE_NODE}, $ENV{KEDGE_NODE}, $began_at, $version, now;
  sleep 0.2;
}
exit 1;
