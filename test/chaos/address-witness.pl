# Records when this node has a service's address, by whether a socket can be bound to it.
# Usage: address-witness.pl FOLDER SERVICE=ADDRESS...
use strict;
use Socket;
use Time::HiRes qw(clock_gettime CLOCK_MONOTONIC sleep);

my $folder = shift;
my %addresses = map { split /=/ } @ARGV;
sub now { clock_gettime(CLOCK_MONOTONIC) * 1000 }

sub has {
  socket my $probe, AF_INET, SOCK_DGRAM, 0 or die $!;
  bind $probe, sockaddr_in 0, inet_aton $_[0];
}

open my $records, '>>', "$folder/records.jsonl" or die $!;
my (%runs, %seen_at);
for (;; sleep 0.05) {
  for my $service (keys %addresses) {
    # The time is taken between two probes, so that a pause of this process cannot misdate it.
    my ($before, $at, $after) = (scalar has($addresses{$service}), now(), scalar has($addresses{$service}));
    # During a long pause the address may have gone and come back.
    delete $runs{$service} if !$before || !$after || $at - $seen_at{$service} > 250;
    next unless $before && $after;
    $runs{$service} //= sprintf '%s-%d', $ENV{KEDGE_NODE}, $at;
    $seen_at{$service} = $at;
    syswrite $records, sprintf qq({"type":"address","service":"%s","node":"%s","run":"%s","at":%.3f}\n),
      $service, $ENV{KEDGE_NODE}, $runs{$service}, $at;
  }
}
