package jlcm

import java.io.File

/**
 * How many threads to run on. A layer ends when its slowest thread does, so the little cores of a
 * phone would hold the others back.
 */
internal fun fastCores(
    system: File = File("/sys/devices/system/cpu"),
    online: Int = Runtime.getRuntime().availableProcessors(),
): Int {
    val cores = system.listFiles().orEmpty().filter { it.name.matches(Regex("cpu\\d+")) }
    fun read(name: String) = cores.mapNotNull { core ->
        runCatching { core.resolve(name).readText().trim().toLong() }.getOrNull()
    }
    val capacities = read("cpu_capacity")
    val clocks = read("cpufreq/cpuinfo_max_freq")
    return when {
        capacities.isNotEmpty() -> capacities.count { it * 2 > capacities.max() }

        // Older systems give only clocks, and the lowest marks the little cores.
        clocks.distinct().size > 1 -> clocks.count { it > clocks.min() }

        clocks.isNotEmpty() -> clocks.size

        else -> online / 2
    }.coerceAtLeast(1)
}
