package jlcm

import java.io.File

/** The most memory that this process has held, mapped weights included, as `jlcm run` counts it. */
internal fun peakMemoryBytes(): Long? {
    val status = File("/proc/self/status").takeIf { it.canRead() }?.readText() ?: return null
    return Regex("VmHWM:\\s*(\\d+) kB").find(status)?.let { it.groupValues[1].toLong() * 1024 }
}
