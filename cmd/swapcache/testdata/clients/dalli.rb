# Uses Dalli. The arguments are HOST PORT, and USER PASSWORD if the server needs a login.
require 'dalli'

def same(want, got)
  raise "#{got.inspect[0, 200]} is not #{want.inspect[0, 200]}" unless want == got
end

host, port, username, password = ARGV
mc = Dalli::Client.new("#{host}:#{port}", username ? { username: username, password: password } : {})
same [true], mc.flush
same nil, mc.get('a')

items = (0...200).to_h { |i| ["key#{i}", { number: i }] }.merge('large' => Random.bytes(500_000))
mc.multi { items.each { |key, value| mc.set(key, value, 100) } }
same items, mc.get_multi(*items.keys, 'absent')

same false, !!mc.add('key1', 0)
cas = mc.set('key1', 'one')
same ['one', cas], mc.get_cas('key1')
same true, !!mc.set_cas('key1', 'two', cas)
same false, !!mc.set_cas('key1', 'late', cas)
same true, !!mc.cas('key1') { |value| "#{value}!" }
same 'two!', mc.gat('key1', 50)
same true, mc.touch('key1', 60)
same true, mc.delete('key1')
same 'made', mc.fetch('key1') { 'made' }

same nil, mc.incr('counter')
same 10, mc.incr('counter', 1, 0, 10)
same 7, mc.decr('counter', 3)
mc.append('counter', '0')
same '70', mc.get('counter', raw: true)
same '202', mc.stats.values.first['curr_items']
puts 'ok'
