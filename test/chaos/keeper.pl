# Adds an item each second, as a file in a folder or as a row in PostgreSQL, and records those that it was told
# are on disk. As it starts, and now and then, it records all that it finds.
# Usage: keeper.pl FOLDER SERVICE files PATH | keeper.pl FOLDER SERVICE rows ADDRESS
use strict;
use IO::Handle;
use Time::HiRes qw(clock_gettime CLOCK_MONOTONIC sleep);

my ($folder, $service, $form, $place) = @ARGV;
sub now { clock_gettime(CLOCK_MONOTONIC) * 1000 }

sub sql {
  open my $psql, '-|', qw(psql -XAtq -U postgres -h), $place, '-c', $_[0] or return;
  my @lines = <$psql>;
  return close $psql ? [map { chomp; $_ } @lines] : undef;
}

sub add {
  return sql "insert into items values ('$_[0]')" if $form eq 'rows';
  my ($file, $directory);
  length $place and open $file, '>', "$place/$_[0]" and syswrite $file, $_[0] and $file->sync
    and open $directory, '<', $place and $directory->sync;
}

# A folder that has gone holds nothing, and so does a file without its content.
sub list {
  return sql 'set client_min_messages = warning; create table if not exists items (name text); table items' if $form eq 'rows';
  opendir my $directory, $place or return [];
  [grep { /^\d+$/ && -s "$place/$_" == length } readdir $directory];
}

open my $records, '>>', "$folder/records.jsonl" or die $!;
sub record { syswrite $records, sprintf qq({"service":"%s","node":"%s",%s,"at":%.3f}\n), $service, $ENV{KEDGE_NODE}, shift, now }

for (my $round = 0; ; $round++, sleep 1) {
  my $asked_at = now;
  if ($round % 5 == 0) {
    my $items = list() or $round = -1, next;
    record sprintf '"type":"inventory","askedAt":%.3f,"items":[%s]', $asked_at, join ',', @$items;
  }
  my $item = int $asked_at;
  record qq("type":"kept","item":$item) if add $item;
}
