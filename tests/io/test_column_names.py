"""Column names as instruments and agencies write them. The roles are model-labelled, and the numbers made up."""

import pytest

from jaxinv import JaxinvWarning
from jaxinv.io.geo import units
from jaxinv.io.surveys import roles
from jaxinv.io.surveys.roles import names
from jaxinv.io.surveys.survey import read_survey
from jaxinv.io.tables.table import parse_table

PLACES = ("east", "north", "longitude", "latitude")
OTHERS = ("line", "ground", "clearance", "water_depth", "date", "time")


def table(header, **fixed):
    """A table of three rows. `fixed` gives some columns one value throughout."""
    columns = [name.strip() for name in header.split(",")]
    rows = [[fixed.get(name, 100 + 7 * at + row) for at, name in enumerate(columns)] for row in range(3)]
    return parse_table("".join(";".join(map(str, row)) + "\n" for row in [columns, *rows]), "survey.csv")


def candidates(header, **fixed):
    """The names offered for each role, best first."""
    read = table(header, **fixed)
    found = {role: roles.plainest(read, roles.named(read, role), role) for role in PLACES}
    found["up"] = roles.heights(read)
    free = [at for at in range(len(read.names)) if not any(at in taken for taken in found.values())]
    found["value"] = roles.values(read, free, None)
    found["sigma"] = roles.sigmas(read, free, found["value"][0]) if found["value"] else []
    found |= {role: roles.named(read, role) for role in OTHERS}
    return {role: ",".join(read.names[at] for at in taken) for role, taken in found.items() if taken}


# Each header, then all that is offered in it. The longest headers are shortened.
HEADERS = {
    "ASEG airborne magnetics": (
        "BGS_JOB,LINE,FLIGHT,DATE,FIDUCIAL,EAST_MGA (m),NORTH_MGA (m),GDA94LAT (deg),GDA94LON (deg),"
        "MAGUNCMP (nT),MAGCOMP (nT),DIURNAL (nT),IGRF (nT),MAG_LEV (nT),RAD_ALT (m),GPS_HT (m),DEM (m)",
        "east=EAST_MGA (m); north=NORTH_MGA (m); longitude=GDA94LON (deg); "
        "latitude=GDA94LAT (deg); up=GPS_HT (m); value=MAG_LEV (nT),MAGCOMP (nT),MAGUNCMP (nT); "
        "line=LINE; ground=DEM (m); clearance=RAD_ALT (m); date=DATE",
    ),
    "ASEG gravity, glued names": (
        "FLTLINE,EAST (m),NORTH (m),PROJECT,STATION,LINE,STATIONCODE,ZONE,GDA94LAT,GDA94LONG,ORTHOHTM,"
        "GRS80HTM,NAG09,AMG84EAST,AMG84NORTH,DATE,TIME,DIALMGAL,ETCMGAL,SCALE,OBSG84MGAL,OBSG84GU,"
        "OBSGAAGD07GU,DRIFTMGAL,TGRAV67GU,GFACGU,GFAAGU,GBC267GU,GBA267MGAL,TGRAV80ACGU,EFACGU,EFAAGU,"
        "SCBC267GU,SCBA267GU,TCINNERGU,QFINNER,TCOUTERMGAL,TCTOTALGU,CGBA267GU,CSCBA267MGAL,DIFFEASTM,"
        "DIFFNORTHM,DIFFHTM,DIFFOBSGMGAL,METERSN,CLOSUREGU,HDIFF,GRVBASE,GPSBASE",
        "east=EAST (m); north=NORTH (m); longitude=GDA94LONG; latitude=GDA94LAT; up=GRS80HTM; "
        "value=CGBA267GU,CSCBA267MGAL,GBA267MGAL,SCBA267GU,GFAAGU,EFAAGU,OBSG84MGAL,"
        "OBSG84GU,OBSGAAGD07GU,DIALMGAL; line=FLTLINE,LINE; date=DATE; time=TIME",
    ),
    "ASEG ground magnetics": (
        "FLTLINE,time,EAST (m),NORTH (m),elevation (m),Mag_corr (nT),Mag_final (nT),Mag_lock,Mag_raw (nT),"
        "num_sats",
        "east=EAST (m); north=NORTH (m); up=elevation (m); value=Mag_final (nT); line=FLTLINE; time=time",
    ),
    "ASEG magnetics with a fluxgate": (
        "Line,Flight,Date,Fiducial,Time (s),Radalt (m),CompMag (nT),IGRFMag (nT),Diurnal (nT),"
        "Mag_Final (nT),Longitude,Latitude,Easting,Northing,Fluxx (nT),Fluxy (nT),Fluxz (nT)",
        "east=Easting; north=Northing; longitude=Longitude; latitude=Latitude; "
        "value=Mag_Final (nT); line=Line; clearance=Radalt (m); date=Date; time=Time (s)",
    ),
    "course file of meter readings": (
        "station_id,longitude,latitude,easting,northing,elevation,time_minutes,reading",
        "east=easting; north=northing; longitude=longitude; latitude=latitude; up=elevation; "
        "value=reading; time=time_minutes",
    ),
    "Sander": (
        "LINE,FLT,YEAR,DOY,TIME,UTM-X,UTM-Y,UTM-Z,MSL-Z,LAT,LONG,BARO,RADAR,TOPO,DEM,DRAPE,PITCH,ROLL,"
        "AZIMUTH,DIURNAL,COMPMAG1,LAGMAG1,DCMAG1,IGRFMAG1,UNCOMPMAG1,UNCOMPMAG2,FLUXB_X,FLUXB_Y,FLUXB_Z,"
        "FLUXB_TOT,OGS_MAG,OGS_HGT,INS_ACC_X,INS_ACC_Y,INS_ACC_Z,INS_WANDER,INS_LAT,INS_LON,INS_HGT,"
        "INS_VEL_N,LONG_ACC,LAT_ACC,NORM_ACC,TRUE_AS,TOT_P,CUR_COM1,V_RESn,V_ACCn,V_BAT1",
        "east=UTM-X; north=UTM-Y; longitude=LONG; latitude=LAT; up=UTM-Z,MSL-Z,OGS_HGT,"
        "INS_HGT; value=IGRFMAG1,DCMAG1,LAGMAG1,COMPMAG1,OGS_MAG,UNCOMPMAG2,UNCOMPMAG1; "
        "line=LINE; ground=TOPO,DEM; clearance=RADAR; time=TIME",
    ),
    "NOAA MAG88T": (
        "SURVEY_ID,DATE,TIME,LAT,LON,ALT_BAROM,ALT_GPS,ALT_RADAR,POS_TYPE,LINEID,FIDUCIAL,TRK_DIR,"
        "NAV_QUALCO,MAG_TOTOBS,MAG_TOTCOR,MAG_RES,MAG_DECLIN,MAG_HORIZ,MAG_X_NRTH,MAG_Y_EAST,MAG_Z_VERT,"
        "MAG_INCLIN,MAG_DICORR,IGRF_CORR,MAG_QUALCO",
        "longitude=LON; latitude=LAT; up=ALT_GPS; value=MAG_RES,MAG_TOTCOR,MAG_TOTOBS; "
        "line=LINEID; clearance=ALT_RADAR; date=DATE; time=TIME",
    ),
    "NOAA MGD77T": (
        "LAT,LON,CORR_DEPTH,MAG_TOT,MAG_RES,GRA_OBS,FREEAIR",
        "longitude=LON; latitude=LAT; value=MAG_RES,FREEAIR,GRA_OBS,MAG_TOT; water_depth=CORR_DEPTH",
    ),
    "Scintrex CG-6": (
        "Station,Date,Time,CorrGrav,Line,StdDev,StdErr,RawGrav,X,Y,SensorTemp,TideCorr,TiltCorr,TempCorr,"
        "DriftCorr,MeasurDur,InstrHeight,LatUser,LonUser,ElevUser,LatGPS,LonGPS,ElevGPS,"
        "Corrections[drift-temp-na-tide-tilt]",
        "longitude=LonUser,LonGPS; latitude=LatUser,LatGPS; up=ElevUser,ElevGPS; "
        "value=CorrGrav,RawGrav; sigma=StdDev,StdErr; line=Line; date=Date; time=Time",
    ),
    "Scintrex CG-5": (
        "LAT,LONG,ALT.,GRAV.,SD.,TILTX,TILTY,TEMP,TIDE,DUR,REJ,TIME,DEC.TIME+DATE,TERRAIN,DATE",
        "longitude=LONG; latitude=LAT; up=ALT.; value=GRAV.; sigma=SD.; date=DATE; time=TIME,DEC.TIME+DATE",
    ),
    "Geometrics MagArrow": (
        "Counter,Date,Time,Latitude,Longitude,Mag,MagValid,CompassX,CompassY,CompassZ,GyroscopeX,"
        "GyroscopeY,GyroscopeZ,AccelerometerX,AccelerometerY,AccelerometerZ,ImuTemperature,Track,"
        "LocationSource,Hdop,FixQuality,SatellitesUsed,Altitude,HeightOverEllipsoid,SpeedOverGround,"
        "MagneticVariation,VariationDirection,ModeIndicator",
        "longitude=Longitude; latitude=Latitude; up=Altitude; value=Mag; date=Date; time=Time",
    ),
    "Geometrics MagArrow, both sensors": (
        "Counter,Date,Time,Latitude,Longitude,Mag1Data,Mag1Valid,Mag1Deadzone,Mag2Data,Mag2Valid,"
        "Mag2Deadzone,MagAverage,MagAverageValid,CompassX,CompassY,CompassZ,Hdop,Altitude,"
        "HeightOverEllipsoid,SpeedOverGround,MagneticVariation",
        "longitude=Longitude; latitude=Latitude; up=Altitude; value=MagAverage,Mag2Data,"
        "Mag1Data; date=Date; time=Time",
    ),
    "Sensys MagDrone": (
        "Timestamp [ms],B1x [nT],B1y [nT],B1z [nT],B2x [nT],B2y [nT],B2z [nT],AccX [g],AccY [g],AccZ [g],"
        "Temp [Deg],Latitude [Decimal Degrees],Longitude [Decimal Degrees],Altitude [m],Satellites,"
        "Quality,GPSTime,GPSDate,GPSTime [hh:mm:ss.sss]",
        "longitude=Longitude [Decimal Degrees]; latitude=Latitude [Decimal Degrees]; "
        "up=Altitude [m]; date=GPSDate; time=GPSTime [hh:mm:ss.sss],GPSTime,Timestamp [ms]",
    ),
    "GEM GSM-19": (
        "X,Y,elevation,nT,sq,cor-nT,sat,time,picket-x,picket-y,slope",
        "east=X; north=Y; up=elevation; value=cor-nT,nT; time=time",
    ),
    "Geometrics MagMap": (
        "X,Y,Z,TOP_RDG,BOTTOM_RDG,VRT_GRAD",
        "east=X; north=Y; up=Z; value=TOP_RDG,BOTTOM_RDG",
    ),
    "CPRM": (
        "X,Y,FIDUCIAL,GPSALT,BARO,ALTURA,MDT,MAGBASE,MAGBRU,MAGCOM,MAGCOR,MAGNIV,MAGMIC,MAGIGRF,IGRF,"
        "LONGITUDE,LATITUDE,DATA,HORA",
        "east=X; north=Y; longitude=LONGITUDE; latitude=LATITUDE; up=GPSALT; value=MAGIGRF,"
        "MAGMIC,MAGNIV,MAGCOR,MAGCOM,MAGBRU; ground=MDT; clearance=ALTURA; date=DATA; "
        "time=HORA",
    ),
    "NASA IceBridge": (
        "LAT,LONG,DATE,DOY,TIME,FLT,PSX,PSY,WGSHGT,FX,FY,FZ,EOTGRAV,FACOR,INTCOR,FAG070,FAG100,FAG140,"
        "FLTENVIRO",
        "east=PSX; north=PSY; longitude=LONG; latitude=LAT; up=WGSHGT; value=FAG070,FAG100,"
        "FAG140,EOTGRAV; date=DATE; time=TIME",
    ),
    "Falcon": (
        "ANE_TC_2p67,AUV_TC_2p67,BNE_TC_2p67,BUV_TC_2p67,Bearing,CLEARANCE,DTM,EASTING,FIDUCIAL,FLIGHT,"
        "GDD_Fourier_2p67,GNE_Fourier_2p67,GUV_Fourier_2p67,HDOP,HEIGHT,JOB_ID,LATITUDE,LINE,LONGITUDE,"
        "NORTHING,Noise_NE,Noise_UV,NumSats,PDOP,TURBULENCE,T_DD,T_NE,T_UV,Time_1980,Time_Day,VDOP,"
        "gD_Fourier_2p67",
        "east=EASTING; north=NORTHING; longitude=LONGITUDE; latitude=LATITUDE; up=HEIGHT; "
        "value=gD_Fourier_2p67; line=LINE; ground=DTM; clearance=CLEARANCE; time=Time_Day,"
        "Time_1980",
    ),
    "Falcon with drape surfaces": (
        "EASTING,NORTHING,LATITUDE,LONGITUDE,ALTITUDE,AltEll,DEM,DRAPESURFACE_EQUIV,RADAR,gD_FOURIER_2p67,"
        "GDD_FOURIER_2p67,gD_EQUIV_2p67,GDD_EQUIV_2p67,DRAPESURFACE_FOURIER",
        "east=EASTING; north=NORTHING; longitude=LONGITUDE; latitude=LATITUDE; up=AltEll,"
        "DRAPESURFACE_EQUIV,DRAPESURFACE_FOURIER; value=gD_FOURIER_2p67,gD_EQUIV_2p67; "
        "ground=DEM; clearance=RADAR",
    ),
    "Geoscience Australia magnetics": (
        "line,latitude_GDA94,longitude_GDA94,altitude,mag_tieLevelled,mag_microLevelled,mag_awagsLevelled",
        "longitude=longitude_GDA94; latitude=latitude_GDA94; up=altitude; value=mag_microLevelled,"
        "mag_awagsLevelled,mag_tieLevelled; line=line",
    ),
    "ASEG gravity with corrections": (
        "STATION,LAT_GDA94,LONG_GDA94,GRAV_AAGD07,Normal_Grav,AEffectCorr,Normal_Arav_A_cor,Ell_HGT,"
        "FAir_Cor,F_A_Anom,Bouguer_Corr,BA,Den",
        "longitude=LONG_GDA94; latitude=LAT_GDA94; up=Ell_HGT; value=BA,F_A_Anom,GRAV_AAGD07",
    ),
    "ASEG ground magnetics, many stages": (
        "FLTLINE,time,EAST (m),NORTH (m),elevation (m),Mag_raw (nT),Mag_corr (nT),Mag_corr_edit (nT),"
        "Mag_filt (nT),Mag_lock (nT),Mag_mlev (nT),Mag_nfilt (nT),num_sats",
        "east=EAST (m); north=NORTH (m); up=elevation (m); value=Mag_mlev (nT),"
        "Mag_corr_edit (nT),Mag_corr (nT),Mag_nfilt (nT),Mag_filt (nT),Mag_raw (nT); "
        "line=FLTLINE; time=time",
    ),
    "ASEG magnetics, two datums": (
        "LINE,DATE,FIDUCIAL,TIME (hours),EASTING (m),NORTHING (m),EAST_AGD66 (m),NORTH_AGD66 (m),"
        "GPSALT (m),RAWMAG (nT),IGRFMAG (nT),FINALMAG (nT),DIURNAL (nT),FLUXX (nT),FLUXY (nT),FLUXZ (nT),"
        "RADALT (m),FINALDEM (m)",
        "east=EASTING (m); north=NORTHING (m); up=GPSALT (m); value=FINALMAG (nT); line=LINE; "
        "ground=FINALDEM (m); clearance=RADALT (m); date=DATE; time=TIME (hours)",
    ),
    "Geoscience Australia gravity": (
        "Obsno,Stationno,Lat,Long,Locacc,Freeair,Bouguer,Grav,Gravacc,Gndelev,Gndelevacc,Insthgt,"
        "Insthgterr,Ellipsoidinsthgt,Ellipsoidinsthgterr,Ellipsoidhgt,Ellipsoidhgtacc,Tc,Tcdensity,Tcerr",
        "longitude=Long; latitude=Lat; up=Ellipsoidhgt; value=Bouguer,Freeair,Grav; "
        "sigma=Gravacc; ground=Gndelev",
    ),
    "Newfoundland magnetics": (
        "FLT,DATE,X,Y,Z,FID,UTC_TIME,RAW_ALTR,ALTR_M_F_LAG,PRESSURE,BALT,DTM,DTM_LVL,DIURNAL_RAW,"
        "DIURNAL_FILT,DIURNAL_COR,MAG2U,MAG2_C,MAG2_C_F,MAG2C_LD,MAGTF,MAGTF_LEV,LAT_NAD83,LONG_NAD83,"
        "IGRF,MAG_IGRF,TRANS_GRAD,PITCH,ROLL,YAW,PITCH_CAL,MAGGRADROT_LATERAL,MAGGRADROT_LONGITUDINAL,"
        "MAGGRADROT_VERTICAL",
        "east=X; north=Y; longitude=LONG_NAD83; latitude=LAT_NAD83; up=Z; value=MAG_IGRF,"
        "MAGTF_LEV,MAGTF,MAG2C_LD,MAG2_C_F,MAG2_C,MAG2U; ground=DTM,DTM_LVL; "
        "clearance=ALTR_M_F_LAG,RAW_ALTR; date=DATE; time=UTC_TIME",
    ),
    "GSC magnetics": (
        "TIME (sec),MAGLEV (nT),SRVMGLEV (nT),MAGRAW (nT),MAGDIST (m),RALT (m),BALT (m),DIURNAL (nT)",
        "up=BALT (m); value=MAGLEV (nT),SRVMGLEV (nT),MAGRAW (nT); clearance=RALT (m); time=TIME (sec)",
    ),
    "GSC heights": (
        "LINE,TIME (sec),FIDCOUNT (sec),SURFACE (m),GPSALTRL (m),GPSALT (m),RALTRAW (m),RALT (m)",
        "up=GPSALT (m); line=LINE; clearance=RALT (m),RALTRAW (m); time=TIME (sec)",
    ),
    "USGS gravity": (
        "Station_ID,lonWGS84,latWGS84,xWGS84_UTM10N,yWGS84_UTM10N,zWGS84,OG,FAA,SBA,TTC,CBA,ISO",
        "east=xWGS84_UTM10N; north=yWGS84_UTM10N; longitude=lonWGS84; latitude=latWGS84; "
        "up=zWGS84; value=CBA,ISO,SBA,FAA,OG",
    ),
    "BAS magnetics": (
        "Line_No,Flight_No,Lon,Lat,x,y,Height_WGS1984,Date,Time,MagR,MagC,TCorr,RefField,MagRTC,BCorr,"
        "MagBRTC,ACorr,SCorr,MagF,MagL,MagML",
        "east=x; north=y; longitude=Lon; latitude=Lat; up=Height_WGS1984; value=MagML,MagL,"
        "MagF,MagBRTC,MagRTC,MagC,MagR; line=Line_No; date=Date; time=Time",
    ),
    "BAS gravity": (
        "Line_no,Flight_ID,Lon,Lat,x,y,Height_WGS1984,Date,Time,ST,CC,RB,XACC,LACC,Still,Base,ST_real,"
        "Beam_vel,rec_grav,Abs_grav,VaccCor,EotvosCor,FaCor,HaccCor,Free_air,FAA_filt,FAA_clip,Level_cor,"
        "FAA_level,Fa_4600m",
        "east=x; north=y; longitude=Lon; latitude=Lat; up=Height_WGS1984; value=FAA_level,"
        "Free_air,FAA_filt,FAA_clip,Fa_4600m,Abs_grav,rec_grav; line=Line_no; date=Date; "
        "time=Time",
    ),
    "USGS magnetics": (
        "line,fid,time,day,year,latitude,longitude,radalt,totmag,resmag,diurnal,geology,resmagCM4",
        "longitude=longitude; latitude=latitude; value=resmagCM4,resmag,totmag; line=line; "
        "clearance=radalt; time=time",
    ),
    "USGS Wisconsin magnetics": (
        "E_Nad83,N_Nad83,Alt,Base_Mag,Date,dec,DEM,Diurnal,Fid,Height,igrf,inc,Lat,Line,Lon,Mag_Filt,"
        "Mag_Raw,RMF,Time,TMI",
        "east=E_Nad83; north=N_Nad83; longitude=Lon; latitude=Lat; up=Alt,Height; value=RMF,"
        "TMI,Mag_Filt,Mag_Raw; line=Line; ground=DEM; date=Date; time=Time",
    ),
    "GSC gravity": (
        "PROJ,STN,DECLAT,DECLONG,CAV,ELEV,EAV,DEPTH,DAV,DT,ADJG,GAV,TCOR,TAV,FREEAIR,FAV,BOUGUER,BAV,STATUS",
        "longitude=DECLONG; latitude=DECLAT; up=ELEV; value=BOUGUER,FREEAIR,ADJG",
    ),
    "Geotech VTEM": (
        "X,Y,Z,Longitude,Latitude,Radar,Radarb,DEM,Gtime,Mag1",
        "east=X; north=Y; longitude=Longitude; latitude=Latitude; up=Z; value=Mag1; "
        "ground=DEM; clearance=Radar; time=Gtime",
    ),
    "UgCS": (
        "Date,Time,Latitude,Longitude,Heading,Altitude,Altitude AGL,TMI,Bx,By,Bz",
        "longitude=Longitude; latitude=Latitude; up=Altitude; value=TMI; "
        "clearance=Altitude AGL; date=Date; time=Time",
    ),
}


@pytest.mark.parametrize("source", HEADERS)
def test_real_headers(source):
    header, expected = HEADERS[source]
    assert candidates(header) == dict(part.split("=") for part in expected.split("; "))


@pytest.mark.parametrize(
    ("role", "spellings"),
    [
        ("east", "Eastings,westing,MGA-X,UTME,E_Nad83,xWGS84_UTM10N,POINT_X,X_Lambert,AMG84EAST,PSX"),
        ("north", "southing,MGA_N,utmy,N (m),GNSS_Northing_GDA94MGA54,NorthingFinal"),
        ("longitude", "gpslon,GDA94LONG,LonUser,DECLONG,lonWGS84,Долгота"),
        ("latitude", "gpslat,LatGPS,Lat (°N),station_lat"),
        ("up", "Elevations (m),ORTHOHTM,MGA-Z,hMSL,zWGS84,z_obs,normal_height,height_above_geoid,AHD,RL"),
        ("ground", "dem,DTM,SRTM,topo,terrain_elevation,ground level,Gndelev,lidar_dem,Terrain (m)"),
        ("clearance", "radar,RADALT,rad_alt,laser_alt,Height (m AGL),height_above_ground,terrain_clearance"),
        ("water_depth", "water_depth,Bathymetry (m),CORR_DEPTH"),
        ("distance", "Distance (m),dist_km,chainage,offset,position,distance_along_line"),
        ("date", "Date,GPSDate,survey_date,yyyymmdd,Fecha"),
        ("time", "Time,UTC,timestamp,Date_Time,timeofday,GPSTime [hh:mm:ss.sss],hhmmss"),
        ("line", "Line #,LINE_NO,FLTLINE,profile_no,Linha"),
        ("station", "STN,Stationno,station_id,name"),
    ],
)
def test_a_name_has_one_role(role, spellings):
    for name in spellings.split(","):
        read = table(f"fid,{name}")
        found = {other for other in (*PLACES, *OTHERS, "distance", "station") if roles.named(read, other)}
        found |= {"up"} if roles.heights(read) and not roles.is_ground(read, 1) else set()
        assert found == {role}, name


TRAPS = {
    "base station": "base_mag,MAGBASE,Base (nT),diurnal (nT),base_elev,base_lat,GRVBASE",
    "reference field": "IGRF (nT),igrf_total,RefField,main_field_nt,normal_gravity,TGRAV80GU",
    "correction": "terrain_corr,Terrain correction (mGal),TC (mGal),Bouguer_Corr,FreeAirCorr,FACOR,drift_mgal,"
    "MAG_DICORR,ETCMGAL,lat_corr,elevation_correction,topo_effect",
    "component": "Fluxx (nT),FLUXB_TOT (nT),CompassZ,Bz (nT),B1x [nT],mag_z,MAG_Y_EAST,g_n (mGal),gx",
    "derivative": "TMI_1VD,mag_gradient,VRT_GRAD",
    "motion": "AccX [g],INS_ACC_Z,LONG_ACC,lat_accel,gyro_y,tilt_x,vel_north,SpeedOverGround,MagneticVariation",
    "quality": "Hdop,FixQuality,num_sats,Mag_lock (nT),MagValid,height_error,lat_sd,elev_code,DIFFHTM",
    "not the sensor's height": "geoid_height,InstrHeight,antenna_height,meter_height,SURFACE (m),mag_height",
}


@pytest.mark.parametrize("trap", TRAPS)
def test_side_columns_have_no_role_even_when_nothing_else_has(trap):
    for name in TRAPS[trap].split(","):
        assert candidates(f"fid,{name}") == {}, name
        assert roles.leftovers(table(f"fid,{name}"), [0, 1]) == [], name


@pytest.mark.parametrize("name", ["salt", "halt", "late", "flat", "plateau", "along", "image", "magnitude"])
def test_a_word_inside_another_is_not_found(name):
    assert names.meanings(name) == (names.UNKNOWN,)


@pytest.mark.parametrize(
    ("header", "role", "expected"),
    [
        ("obs_grav,free_air,bouguer,complete_bouguer", "value", "complete_bouguer,bouguer,free_air,obs_grav"),
        ("mag_lev,mag_raw,mag_diurnal_corrected", "value", "mag_lev,mag_diurnal_corrected,mag_raw"),
        ("mag_raw,mag_final,mag_lev", "value", "mag_final"),
        ("mag1_final,mag2_final", "value", "mag2_final,mag1_final"),
        ("tmi,final_rtp (nT)", "value", "tmi,final_rtp (nT)"),
        ("mag_final,mag_raw,bouguer", "value", "mag_final,bouguer"),
        ("gravity,gravity_pred", "value", "gravity"),
        ("elevation,gps_alt,radar_alt,dem", "up", "gps_alt"),
        ("gps_alt_raw,gps_alt", "up", "gps_alt"),
        ("sensor_height,elevation", "up", "elevation,sensor_height"),
        ("baro_alt,elevation", "up", "elevation,baro_alt"),
        ("radar,dem", "up", "dem"),
        ("dem,tmi", "up", None),
        ("radar,tmi", "up", None),
        ("elev,gravity,terrain", "ground", None),
        ("altitude,gravity,terrain", "ground", "terrain"),
        ("GPS_Lat,GDA94LAT", "latitude", "GPS_Lat"),
        ("east_offset,easting", "east", "easting"),
    ],
)
def test_choices_among_alternatives(header, role, expected):
    assert candidates(header).get(role) == expected


def test_names_that_only_their_numbers_settle():
    assert candidates("UTM_Z,tmi", UTM_Z=35) == {"value": "tmi"}
    assert candidates("z,mag_igrf", mag_igrf=52_000) == {"up": "z"}
    assert candidates("z,mag_igrf", mag_igrf=-40)["value"] == "mag_igrf"
    assert candidates("z,nT,cor-nT", **{"cor-nT": 0})["value"] == "nT"


def test_a_column_of_blanks_is_not_the_height():
    assert candidates("ALT_BAROM,ALT_GPS,tmi", ALT_GPS="")["up"] == "ALT_BAROM"


@pytest.mark.parametrize(
    ("stage", "spellings"),
    [
        ("meter", "meter_reading,CorrGrav,RawGrav,relative gravity,DIALMGAL"),
        ("observed", "OBS_GRAV,absolute gravity,gobs,mag_raw,MAG_TOTOBS"),
        ("free-air", "FreeAir,FAA,F_A_Anom,gravity_disturbance_mgal,gD_Fourier_0p0"),
        ("bouguer", "Bouguer,SBA,BA_SIMPLE,bouguer_no_tc,residual_bouguer,Аномалия Буге"),
        ("complete", "CBA,BA_TC,complete Bouguer,terrain_corrected_bouguer,isostatic,gD_Fourier_2p67"),
        ("anomaly", "total_field_anomaly_nt,resmag,mag_igrf_corrected,tfa,gravity_anomaly,residual"),
        (None, "gravity,g_z,tmi,total_field,mag_final,value"),
    ],
)
def test_stages(stage, spellings):
    read = table(f"fid,{spellings}")
    found = {name: roles.stage(read, at) for at, name in enumerate(read.names) if at}
    assert found == dict.fromkeys(spellings.split(","), stage)


def test_levelling():
    done = "mag_diurnal_corrected,DCMAG1,mag_levelled,MAGLEV,mag_microLevelled,TMI_final"
    read = table(f"{done},tmi,mag_raw,mag_unlevelled,mag_diurnal,MAGCOMP")
    assert [name for at, name in enumerate(read.names) if roles.is_levelled(read, at)] == done.split(",")


@pytest.mark.parametrize(
    ("component", "spellings"),
    [
        ("g_uv", "GUV,G_UV,Tuv,A_UV_2p67,BUV_TC_2p67"),
        ("g_en", "GNE,Falc_GNE_2p67,A_NE_0p0"),
        ("g_zz", "Gzz,G_DD,TC_Tzz_100,Gzz_Fourier,GDD_Fourier_2p67 (Eo)"),
        ("g_xx", "Txx,TC_Txx_100"),
        ("g_xz", "Tzx,Gxz_FA"),
        (None, "gD_Fourier_2p67,Noise_NE,gzz_error,Bzz,ten,Tzz_terrain,Gzz_Fourier (nT)"),
    ],
)
def test_gradient_names(component, spellings):
    read = table(f"fid,{spellings}")
    found = {name: roles.gradient(read, at) for at, name in enumerate(read.names) if at}
    assert found == dict.fromkeys(spellings.split(","), component)


def test_falcons_terrain_channels_are_no_data():
    read = table("A_NE_2p67,GNE_Fourier,GUV_Fourier,T_NE,T_UV,T_DD,Txy")
    assert roles.gradients(read) == ({"g_en": [1, 0], "g_uv": [2]}, [6])
    assert roles.gradient(read, 5) is None
    assert roles.gradients(table("T_NE,T_UV,T_DD")) == ({"g_en": [0], "g_uv": [1], "g_zz": [2]}, [])


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("lonWGS84", 4326),
        ("gpslon", 4326),
        ("GNSS_Longitude_GDA94", 4283),
        ("GDA2020LONG", 7844),
        ("Longitude (NAD 27)", 4267),
        ("LONG_NAD83", 4269),
        ("lon_ETRS89", 4258),
        ("long_sirgas2000", 4674),
        ("LONG_SAD69", 4618),
        ("lon_agd66", 4202),
        ("lon_ED50", 4230),
        ("lon_OSGB36", 4277),
        ("longitude", None),
        ("GPS_Long_GDA", None),
    ],
)
def test_datums(name, code):
    assert roles.datum(table(f"fid,{name}"), 1) == (code and f"EPSG:{code}")


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("OBSG84MGAL", "mGal"),
        ("CSCBA267GU", "µm/s²"),
        ("GFAAGU", "µm/s²"),
        ("RADALTFT", "ft"),
        ("TMInT", "nT"),
        ("Lat_dd", "deg"),
        ("G_DD", None),
        ("drift", None),
        ("Portugal", None),
        ("point", None),
    ],
)
def test_glued_units(name, symbol):
    unit = units.label(name).unit
    assert (unit and unit.symbol) == symbol


@pytest.mark.parametrize(
    "header",
    ["MGA-X,MGA-Y,MGA-Z,tmi", "easting,northing,Elevations (m),tmi", "easting,northing,ORTHOHTM,tmi"],
)
def test_a_survey_needs_no_flag(tmp_path, header):
    path = tmp_path / "survey.csv"
    path.write_text(f"{header}\n400000,6000000,300,5\n400100,6000200,310,6\n")
    assert list(read_survey(path).columns.values())[:4] == header.split(",")


@pytest.mark.parametrize(
    ("header", "value", "warning"),
    [
        ("x,y,z,TMI,MAGRAW", "TMI", "not 'MAGRAW'"),
        ("x,y,z,Bz", "Bz", "only column left"),
        ("x,y,z,Bouguer_corr", "Bouguer_corr", "only column left"),
        ("x,y,Height (m AGL),tmi", "tmi", "above the ground"),
    ],
)
def test_a_doubtful_name_without_a_rival_is_taken_with_a_warning(tmp_path, header, value, warning):
    path, width = tmp_path / "survey.csv", header.count(",") + 1
    rows = [[400000, 600000, 300, 5, 7], [400100, 600200, 310, 6, 8]]
    path.write_text("\n".join([header, *(",".join(map(str, row[:width])) for row in rows), ""]))
    with pytest.warns(JaxinvWarning) as caught:
        survey = read_survey(path)
    assert survey.columns["value"] == value and survey.coordinates[2].tolist() == [300, 310]
    assert any(warning in str(each.message) for each in caught)
