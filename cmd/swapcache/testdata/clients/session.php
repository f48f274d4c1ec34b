<?php
// Counts a visit in a PHP session, with the handler's default settings. The arguments are HOST PORT.
ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', "$argv[1]:$argv[2]");
session_id('visitor');
if (!session_start()) {
    exit(1);
}
$visits = $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
if (!($visits == 3 ? session_destroy() : session_write_close())) {
    exit(1);
}
echo "visit $visits\n";
