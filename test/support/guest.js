// A QEMU guest with Debian's kernel, this Node and the built package. .ci/run unpacks the kernel.
import { cpSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { startProgram } from './processes.js'
import { installed } from './programs.js'
import { inCheckout, succeed } from './project.js'

const PROGRAMS = ['busybox', 'nbd-client', 'wipefs']

const INIT = `#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev; mount -t proc proc /proc; mount -t sysfs sys /sys
insmod /nbd.ko
for disk in $(seq 0 $((disks - 1))); do until [ -b /dev/nvme"$disk"n1 ]; do sleep 0.1; done; done
cd /segstore && PATH=/bin node guest.mjs
poweroff -f
`

/** Returns a function that boots it with NVMe disks from files in `work`, and with variables for `program`. */
export async function buildGuest(work, program) {
  const [root, kernel] = [join(work, 'root'), installed('kernel')]
  const [version] = readdirSync(join(kernel, 'lib/modules'))
  for (const name of ['bin', 'data', 'dev', 'mnt', 'proc', 'sys', 'tmp'])
    mkdirSync(join(root, name), { recursive: true })
  writeFileSync(join(root, 'init'), INIT, { mode: 0o755 })
  const modules = (await succeed('npm', ['ls', '--omit=dev', '--all', '--parseable'], { cwd: inCheckout('') }))
    .trim()
    .split('\n')
    .slice(1)
  for (const path of [inCheckout('package.json'), inCheckout('dist'), ...modules]) {
    cpSync(path, join(root, 'segstore', relative(inCheckout(''), path)), { recursive: true })
  }
  cpSync(program, join(root, 'segstore/guest.mjs'))
  const script = `set -e
    PATH=$PATH:/usr/sbin:/sbin
    for program in "$2" ${PROGRAMS.map((name) => `"$(command -v ${name})"`).join(' ')}; do
      cp -L "$program" bin/
      ldd "$program" 2>/dev/null | grep -o '/[^ ]*' | xargs -r cp -L --parents -t .
    done
    module=$(echo "$1"/kernel/drivers/block/nbd.ko*)
    case $module in *.xz) busybox xzcat "$module" ;; *) cat "$module" ;; esac >nbd.ko
    find . | cpio --quiet -o -H newc >../initrd`
  await succeed('sh', ['-c', script, 'sh', join(kernel, 'lib/modules', version), process.execPath], { cwd: root })

  return (disks, variables) => {
    const words = Object.entries({ ...variables, disks: disks.length }).map((pair) => pair.join('='))
    const args = [
      ...'-cpu max -m 1024 -nic none -display none -serial stdio -no-reboot -initrd initrd'.split(' '),
      ...[
        '-kernel',
        join(kernel, `boot/vmlinuz-${version}`),
        '-append',
        `console=ttyS0 quiet panic=-1 ${words.join(' ')}`,
      ],
      ...disks.flatMap((id) => [
        '-drive',
        `file=${id},format=raw,if=none,id=${id}`,
        '-device',
        `nvme,drive=${id},serial=${id}`,
      ]),
    ]
    return startProgram('qemu-system-x86_64', args, { cwd: work, stdio: ['ignore', 'pipe', 'pipe'] })
  }
}
