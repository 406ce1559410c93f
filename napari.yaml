name: napari-invprob
display_name: Inverse Problems
categories: [Image Processing]
contributions:
  commands:
    - id: napari-invprob.reconstruct
      title: Reconstruct
      python_name: napari_invprob.widgets.dock:Reconstruct
    - id: napari-invprob.deconvolution
      title: Deconvolution
      python_name: napari_invprob.widgets.dock:Deconvolution
    - id: napari-invprob.spots
      title: Count spots (smFISH, stars)
      python_name: napari_invprob.widgets.dock:Spots
    - id: napari-invprob.localize_molecules
      title: Localize molecules (STORM, PALM, PAINT)
      python_name: napari_invprob.widgets.dock:Storm
    - id: napari-invprob.compare
      title: Compare
      python_name: napari_invprob.widgets.dock:Compare
    - id: napari-invprob.simulate
      title: Simulate
      python_name: napari_invprob.widgets.dock:Simulate
    - id: napari-invprob.process
      title: Molecules
      python_name: napari_invprob.widgets.dock:Molecules
    - id: napari-invprob.beads
      title: PSF from beads
      python_name: napari_invprob.widgets.dock:Beads
    - id: napari-invprob.curves
      title: Time curves
      python_name: napari_invprob.widgets.dock:Curves
    - id: napari-invprob.batch
      title: Batch
      python_name: napari_invprob.widgets.dock:Batch
    - id: napari-invprob.read_arrays
      title: Read the files of microscopes and scanners, and arrays
      python_name: napari_invprob.widgets.layers:reader
    - id: napari-invprob.read_molecules
      title: Read a table of molecules
      python_name: napari_invprob.widgets.points:reader
    - id: napari-invprob.sample_cell
      title: Blurred cell
      python_name: napari_invprob.widgets.samples:cell
    - id: napari-invprob.sample_channels
      title: Blurred cell in three channels
      python_name: napari_invprob.widgets.samples:channels
    - id: napari-invprob.sample_volume
      title: Blurred confocal volume
      python_name: napari_invprob.widgets.samples:volume
    - id: napari-invprob.sample_filaments
      title: Molecules blinking on filaments
      python_name: napari_invprob.widgets.samples:filaments
    - id: napari-invprob.sample_storm
      title: Molecules on a cell, in and out of focus
      python_name: napari_invprob.widgets.samples:storm
    - id: napari-invprob.sample_storm_3d
      title: Molecules in 3-D, with astigmatism
      python_name: napari_invprob.widgets.samples:storm_3d
    - id: napari-invprob.sample_molecules
      title: Molecules at random places
      python_name: napari_invprob.widgets.samples:molecules
    - id: napari-invprob.sample_fluorospot
      title: FluoroSpot well
      python_name: napari_invprob.widgets.samples:fluorospot
    - id: napari-invprob.sample_elispot
      title: ELISpot well
      python_name: napari_invprob.widgets.samples:elispot
    - id: napari-invprob.sample_hubble
      title: Hubble deep field
      python_name: napari_invprob.widgets.samples:hubble
    - id: napari-invprob.sample_phantom
      title: Phantom from 7 radial lines
      python_name: napari_invprob.widgets.samples:phantom
    - id: napari-invprob.sample_cartoon
      title: Cartoon from a single-pixel camera
      python_name: napari_invprob.widgets.samples:cartoon
    - id: napari-invprob.sample_photograph
      title: Photograph from noisy k-space
      python_name: napari_invprob.widgets.samples:photograph
    - id: napari-invprob.sample_brain
      title: Dynamic PET of a brain
      python_name: napari_invprob.widgets.samples:brain
    - id: napari-invprob.sample_ct
      title: CT from 40 views
      python_name: napari_invprob.widgets.samples:ct
    - id: napari-invprob.sample_widefield
      title: Wide-field microscopy
      python_name: napari_invprob.widgets.samples:widefield
    - id: napari-invprob.sample_sim
      title: Structured illumination
      python_name: napari_invprob.widgets.samples:sim
    - id: napari-invprob.sample_tirf
      title: Multi-angle TIRF
      python_name: napari_invprob.widgets.samples:tirf
    - id: napari-invprob.sample_odt
      title: Diffraction tomography
      python_name: napari_invprob.widgets.samples:odt
    - id: napari-invprob.sample_cryo_em
      title: Cryo-electron tomography
      python_name: napari_invprob.widgets.samples:cryo_em
    - id: napari-invprob.sample_mri
      title: MRI with six coils
      python_name: napari_invprob.widgets.samples:mri
  readers:
    - command: napari-invprob.read_molecules
      filename_patterns: ["*.csv", "*.tsv", "*.hdf5"]
    - command: napari-invprob.read_arrays
      filename_patterns:
        ["*.nd2", "*.czi", "*.lif", "*.oib", "*.oif", "*.dv", "*.r3d", "*.ims", "*.dcm", "*.dicom",
         "*.ima", "*.companion.ome", "*.stk", "*.mat", "*.npy", "*.npz", "*.h5", "*.hdf5", "*.nxs",
         "*.nx", "*.mrd", "*.cfl", "*.hs", "*.hv", "*.s.hdr", "*.v.hdr", "*.a.hdr", "*.l.hdr",
         "*.n.hdr", "*.fits", "*.fit", "*.fts", "*.fits.gz", "*.fits.fz", "*.fit.fz",
         "*.mrc", "*.mrcs", "*.map", "*.rec", "*.st", "*.ali", "*.preali", "*.map.gz", "*.mrc.gz",
         "*.nii", "*.nii.gz", "*.dax", "*.raw"]
      accepts_directories: true
  widgets:
    - command: napari-invprob.reconstruct
      display_name: Reconstruct
    - command: napari-invprob.deconvolution
      display_name: Deconvolution
    - command: napari-invprob.spots
      display_name: Count spots (smFISH, stars)
    - command: napari-invprob.localize_molecules
      display_name: Localize molecules (STORM, PALM, PAINT)
    - command: napari-invprob.compare
      display_name: Compare
    - command: napari-invprob.simulate
      display_name: Simulate
    - command: napari-invprob.process
      display_name: Molecules
    - command: napari-invprob.beads
      display_name: PSF from beads
    - command: napari-invprob.curves
      display_name: Time curves
    - command: napari-invprob.batch
      display_name: Batch
  sample_data:
    - command: napari-invprob.sample_cell
      key: cell
      display_name: Blurred cell (time series)
    - command: napari-invprob.sample_channels
      key: channels
      display_name: Blurred cell (three channels)
    - command: napari-invprob.sample_volume
      key: volume
      display_name: Blurred confocal volume
    - command: napari-invprob.sample_filaments
      key: filaments
      display_name: Molecules blinking on filaments
    - command: napari-invprob.sample_storm
      key: storm
      display_name: Molecules on a cell, in and out of focus
    - command: napari-invprob.sample_storm_3d
      key: storm-3d
      display_name: Molecules in 3-D, with astigmatism
    - command: napari-invprob.sample_molecules
      key: molecules
      display_name: Molecules at random places
    - command: napari-invprob.sample_fluorospot
      key: fluorospot
      display_name: FluoroSpot well
    - command: napari-invprob.sample_elispot
      key: elispot
      display_name: ELISpot well
    - command: napari-invprob.sample_hubble
      key: hubble
      display_name: Hubble deep field
    - command: napari-invprob.sample_phantom
      key: phantom
      display_name: Phantom from 7 radial lines
    - command: napari-invprob.sample_cartoon
      key: cartoon
      display_name: Cartoon from a single-pixel camera
    - command: napari-invprob.sample_photograph
      key: photograph
      display_name: Photograph from noisy k-space
    - command: napari-invprob.sample_brain
      key: brain
      display_name: Dynamic PET of a brain
    - command: napari-invprob.sample_ct
      key: ct
      display_name: CT from 40 views
    - command: napari-invprob.sample_widefield
      key: widefield
      display_name: Wide-field microscopy
    - command: napari-invprob.sample_sim
      key: sim
      display_name: Structured illumination
    - command: napari-invprob.sample_tirf
      key: tirf
      display_name: Multi-angle TIRF
    - command: napari-invprob.sample_odt
      key: odt
      display_name: Diffraction tomography
    - command: napari-invprob.sample_cryo_em
      key: cryo-em
      display_name: Cryo-electron tomography
    - command: napari-invprob.sample_mri
      key: mri
      display_name: MRI with six coils
  menus:
    napari/layers/filter:
      - command: napari-invprob.reconstruct
      - command: napari-invprob.deconvolution
    napari/layers/measure:
      - command: napari-invprob.spots
      - command: napari-invprob.localize_molecules
