package jlcm

import android.system.Os

internal fun createEngine(): Engine {
    // The runtime reads this once, as it starts.
    Os.setenv("ORT_DISABLE_TELEMETRY", "1", true)
    return OnnxEngine
}
