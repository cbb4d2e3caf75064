package jlcm

/** What a 32-bit process can count on mapping, beside Android's own libraries and heaps. */
private const val ADDRESSES_OF_32_BITS = 1536L shl 20

/** The device. [abi] is that of this process: some 64-bit processors run a 32-bit system. */
internal data class Phone(val api: Int, val abi: String, val ramBytes: Long, val threads: Int) {
    /** Refuses a bundle that this phone cannot run. */
    fun admit(manifest: Manifest) {
        val useOnnx = "Export it with --to onnx"
        val needs = manifest.android
            ?: throw Refusal("A ${manifest.target} bundle does not run on Android", useOnnx)
        refuseIf(api < needs.api, "Update Android") {
            "The bundle needs API level ${needs.api}, and this phone has $api"
        }
        refuseIf(abi !in needs.abis, useOnnx) {
            "The bundle runs on ${needs.abis.joinToString()}, and this phone is $abi"
        }
        // A rule of thumb, looser than the planner's so that a bundle planned for a phone opens.
        val usable = minOf(ramBytes / 3 * 2, if ("64" in abi) ramBytes else ADDRESSES_OF_32_BITS)
        refuseIf(manifest.plannedBytes > usable, "Compress it again with --device-ram") {
            "The model needs ${megabytes(manifest.plannedBytes)}, and an app can use at most " +
                "${megabytes(usable)} of this phone's ${megabytes(ramBytes)}"
        }
    }
}
