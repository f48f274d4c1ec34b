<?php
// Uses php-memcached in both protocols. The arguments are HOST PORT, and USER PASSWORD if the server needs a login.
function same($want, $got) {
    if ($want !== $got) {
        throw new Exception(substr(var_export($got, true), 0, 200) . ' is not ' . substr(var_export($want, true), 0, 200));
    }
}

$login = array_slice($argv, 3);
foreach ($login ? [true] : [false, true] as $binary) {
    $mc = new Memcached();
    $mc->setOption(Memcached::OPT_BINARY_PROTOCOL, $binary);
    if ($login) {
        $mc->setSaslAuthData(...$login);
    }
    $mc->addServer($argv[1], (int)$argv[2]);
    same(true, $mc->flush());
    same(false, $mc->get('a'));
    same(Memcached::RES_NOTFOUND, $mc->getResultCode());

    $items = ['object' => ['x' => 1.5], 'large' => random_bytes(500000)];
    for ($i = 0; $i < 200; $i++) {
        $items["key$i"] = $i;
    }
    same(true, $mc->setMulti($items, 100));
    same($items, $mc->getMulti(array_keys($items)));

    same(false, $mc->add('key1', 0));
    same(6, $mc->increment('key1', 5));
    same(true, $mc->touch('key1', 50));
    $cas = $mc->get('key1', null, Memcached::GET_EXTENDED)['cas'];
    same(true, $mc->cas($cas, 'key1', 'new'));
    same(false, $mc->cas($cas, 'key1', 'late'));
    same(true, $mc->delete('key1'));
    same(true, $mc->set('key2', 'gone', -1));
    same([], $mc->getMulti(['key1', 'key2']));
    same(200, (int)current($mc->getStats())['curr_items']);
}
echo "ok\n";
