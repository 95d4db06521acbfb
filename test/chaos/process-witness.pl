# Records the real servers that run on this node, which know nothing of the records. Each has the words
# witnessed-SERVICE-VERSION in its title or its arguments. All processes of one server count as one run.
# Usage: process-witness.pl FOLDER
use strict;
use Time::HiRes qw(clock_gettime CLOCK_MONOTONIC sleep);

my $folder = shift;
sub now { clock_gettime(CLOCK_MONOTONIC) * 1000 }

sub server_in {
  open my $file, '<', "/proc/$_[0]/cmdline" or return;
  sysread $file, my $words, 4096;
  # Not the programs that only pass those words on, nor a Redis that has yet to put itself in the background.
  return undef if $words =~ /--daemonize/;
  return $words =~ m{^(?:\S*/)?(?:redis-server|postgres|busybox)\b.*witnessed-(\w+)-(v\d+)}s ? "$1 $2" : undef;
}

open my $records, '>>', "$folder/records.jsonl" or die $!;
my (%runs, %pids);
for (;; sleep 0.05) {
  opendir my $proc, '/proc' or die $!;
  my %now;
  for my $pid (grep /^\d+$/, readdir $proc) { push @{ $now{ server_in($pid) // next } }, $pid }
  for my $server (keys %runs) {
    my %before = map { $_ => 1 } @{ $pids{$server} };
    delete $runs{$server} unless grep $before{$_}, @{ $now{$server} // [] };
  }
  %pids = %now;
  for my $server (keys %now) {
    # The time is taken between two looks, so that a pause of this process cannot misdate it.
    my $at = now;
    next unless grep { server_in($_) } @{ $now{$server} };
    $runs{$server} //= sprintf '%s-%d', $ENV{KEDGE_NODE}, $at;
    syswrite $records, sprintf qq({"type":"alive","service":"%s","version":"%s","node":"%s","run":"%s","at":%.3f}\n),
      split(' ', $server), $ENV{KEDGE_NODE}, $runs{$server}, $at;
  }
}
