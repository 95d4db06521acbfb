# `write FOLDER HOST PORT` flushes one checksummed file after another, and then tells that address its name.
# `check FOLDER NAME...` prints the names whose files are missing or damaged.
use strict;
use Digest::MD5 'md5_hex';
use IO::File;
use IO::Socket::INET;

my ($mode, $folder, @rest) = @ARGV;
sub content { md5_hex($_[0]) x 100 }

if ($mode eq 'check') {
  local $/;
  for my $name (@rest) {
    my $file = IO::File->new("$folder/$name");
    print "$name\n" unless $file && <$file> eq content($name);
  }
  exit;
}

my $listener = IO::Socket::INET->new(PeerAddr => $rest[0], PeerPort => $rest[1], Proto => 'udp') or die $!;
my $directory = IO::File->new($folder) or die $!;
my $run = sprintf '%s-%x', $ENV{KEDGE_NODE}, rand 2**24;
for (my $count = 1; ; $count++) {
  my $name = "$run-$count";
  my $file = IO::File->new("$folder/$name", 'w') or die $!;
  $file->print(content($name)) && $file->flush && $file->sync && $file->close && $directory->sync or die $!;
  $listener->send("$name\n");
  select undef, undef, undef, 0.2;
}
